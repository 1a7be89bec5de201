//! What an error carries beside its message.

use std::error::Error as _;
use std::{fs, io};

use hashlake::ErrorKind;
use hashlake::blocking::Store;

use crate::data::*;

fn io_cause(error: &hashlake::Error) -> Option<io::ErrorKind> {
    let mut causes = std::iter::successors(error.source(), |cause| (*cause).source());
    causes.find_map(|cause| cause.downcast_ref().map(io::Error::kind))
}

#[test]
fn a_failure_of_the_system_is_among_the_sources() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::create(folder.path().to_str().unwrap()).unwrap();
    fs::write(folder.path().join("objects"), "a file where a folder must go").unwrap();
    let error = store.upsert([rows(0, &clustered(3, 4, 0))]).unwrap_err();
    assert!(io_cause(&error).is_some(), "{error:?}");
    assert_eq!(io_cause(&store.search(&hashlake::Query::like(1).k(0)).unwrap_err()), None);
}

#[test]
fn the_hint_names_the_command_that_helps() {
    let folder = tempfile::tempdir().unwrap();
    let url = folder.path().to_str().unwrap();
    Store::create(url).unwrap().upsert([rows(0, &clustered(3, 4, 0))]).unwrap();
    assert_eq!(Store::open(url).unwrap().track("other").info().unwrap_err().hint(), None);

    fs::remove_dir_all(folder.path().join("objects")).unwrap();
    let missing = Store::open(url).unwrap().get([0]).unwrap_err();
    fs::write(folder.path().join("head"), "not a head").unwrap();
    let damaged = Store::open(url).unwrap_err();
    for (error, command) in [(missing, "hashlake verify"), (damaged, "hashlake recover")] {
        assert_eq!(error.kind(), ErrorKind::Corrupt);
        assert!(error.hint().unwrap().contains(command), "{error:?}");
        assert!(!error.to_string().contains(command), "{error:?}");
    }
}
