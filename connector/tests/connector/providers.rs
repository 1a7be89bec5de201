//! GCS, Azure and plain web servers, against mocks.

use hashlake_connector::{Connector, ErrorKind, Options};

use crate::assert_says;
use crate::mock::{Mock, header, object, reply};

#[cfg(feature = "gcs")]
#[tokio::test]
async fn gcs_swaps_by_generation() {
    use hashlake_connector::{Expect, Swap};
    let server = Mock::start(|request| match header(request, "x-goog-if-generation-match") {
        "0" => crate::mock::refusal(412, "PreconditionFailed"),
        _ => object("head"),
    })
    .await;
    let account =
        r#"{"private_key": "", "private_key_id": "", "client_email": "", "disable_oauth": true}"#;
    let settings = [("google_base_url", &*server.url), ("google_service_account_key", account)];
    let options = Options::from_settings(settings).unwrap().hedge(false);
    let store = Connector::open("gs://bucket/store", &options).unwrap();

    let (bytes, version) = store.get_versioned("head").await.unwrap().unwrap();
    let swap = store.put_if("head", bytes.clone(), Expect::Version(version)).await;
    assert!(matches!(swap, Ok(Swap::Done(_))), "{swap:?}");
    assert!(matches!(store.put_if("head", bytes, Expect::Absent).await, Ok(Swap::Refused)));
    assert_eq!(server.headers("x-goog-if-generation-match"), ["", "7", "0"]);
    assert_eq!(store.url_of("head"), format!("{}/bucket/store/head", server.url));
}

#[cfg(feature = "azure")]
fn azure(server: &Mock, credentials: &[(&str, &str)]) -> Connector {
    let account =
        [("azure_storage_account_name", "account"), ("azure_storage_endpoint", &server.url)];
    let options = Options::from_settings([&account, credentials].concat()).unwrap();
    Connector::open("az://container/store", &options.hedge(false)).unwrap()
}

#[cfg(feature = "azure")]
#[tokio::test]
async fn azure_swaps_by_etag() {
    use hashlake_connector::{Expect, Swap};
    let server = Mock::start(|request| match header(request, "if-none-match") {
        "*" => reply(409, &[("x-ms-error-code", "BlobAlreadyExists")], ""),
        _ => object("head"),
    })
    .await;
    let store = azure(&server, &[("azure_storage_account_key", "ZHVtbXk=")]);

    let (bytes, version) = store.get_versioned("head").await.unwrap().unwrap();
    let swap = store.put_if("head", bytes.clone(), Expect::Version(version)).await;
    assert!(matches!(swap, Ok(Swap::Done(_))), "{swap:?}");
    assert!(matches!(store.put_if("head", bytes, Expect::Absent).await, Ok(Swap::Refused)));
    assert_eq!(server.headers("if-match"), ["", "\"e1\"", ""]);
    assert_eq!(server.requests()[0].uri, "/container/store/head");
    assert_says(&server.headers("authorization")[0], "SharedKey account:");
}

#[cfg(feature = "azure")]
#[tokio::test]
async fn a_token_service_that_is_missing_is_not_a_missing_object() {
    let (server, tokens) =
        (Mock::start(|_| object("")).await, Mock::start(|_| reply(404, &[], "")).await);
    let store = azure(&server, &[("azure_msi_endpoint", &tokens.url)]);
    let error = store.get_versioned("head").await.unwrap_err();
    assert_eq!((error.kind(), tokens.requests().len()), (ErrorKind::Denied, 1));
    assert_says(error, "cannot get credentials");
}

#[tokio::test]
async fn a_web_server_is_a_read_only_store() {
    let server = Mock::start(|request| match (request.uri.path(), header(request, "range")) {
        ("/my%20store/pack", "bytes=2-4") => {
            reply(206, &[("content-range", "bytes 2-4/10")], "234")
        }
        ("/my%20store/moved", _) => reply(302, &[("location", "/my%20store/pack")], ""),
        ("/my%20store/pack", _) => reply(200, &[], "0123456789"),
        _ => reply(404, &[], "<h1>Not here</h1>"),
    })
    .await;
    let url = format!("{}/my store/?signature=hunter2", server.url);
    let store = Connector::open(&url, &Options::new().hedge(false)).unwrap();

    assert_eq!(store.get_versioned("pack").await.unwrap().unwrap().0, "0123456789");
    assert_eq!(server.requests()[0].uri.query(), Some("signature=hunter2"));
    assert_eq!(store.get_range("moved", 2..5).await.unwrap(), "234");
    assert_eq!(store.get_versioned("absent").await.unwrap(), None);

    let ignored = store.get_range("pack", 0..1).await.unwrap_err();
    assert_eq!(ignored.kind(), ErrorKind::Unsupported);
    assert_says(&ignored, "the server ignores Range requests");
    assert!(!format!("{ignored} {store:?} {}", store.url_of("pack")).contains("hunter2"));
    assert_eq!(store.put("pack", "".into()).await.unwrap_err().kind(), ErrorKind::ReadOnly);
    assert_eq!(store.list("").await.unwrap_err().kind(), ErrorKind::ReadOnly);
}
