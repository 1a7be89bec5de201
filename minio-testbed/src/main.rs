//! Starts an S3 server and a proxy in front of it, until interrupted.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::os::unix::process::parent_id;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use minio_testbed::{ACCESS_KEY_ID, BUCKET, Control, REGION, SECRET_ACCESS_KEY, Settings, TestBed};

/// Starts a throwaway S3 server on loopback, behind a proxy that counts requests and adds delay
/// and faults. Both stop, and the data is deleted, when this process or its parent ends.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// Print the endpoints and keys as one line of JSON, in place of shell commands
    #[arg(long)]
    json: bool,
    /// Add 25 ms to each request, and carry 80 MB/s on each connection
    #[arg(long)]
    s3_like: bool,
}

fn main() -> ExitCode {
    match run(&Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: &Arguments) -> io::Result<()> {
    let parent = parent_id();
    let bed = TestBed::start()?;
    let site = bed.site();
    let control = Control::start(site.proxy().clone())?;
    if arguments.s3_like {
        site.proxy().set(Settings::s3_like());
    }

    let env = site.env().into_iter().filter(|(name, _)| name.starts_with("AWS_"));
    let mut out = io::stdout();
    if arguments.json {
        let description = serde_json::json!({
            "endpoint": site.proxy().endpoint(),
            "direct_endpoint": bed.endpoint(),
            "control": control.url(),
            "bucket": BUCKET,
            "region": REGION,
            "access_key_id": ACCESS_KEY_ID,
            "secret_access_key": SECRET_ACCESS_KEY,
            "server": bed.server_name(),
            "env": BTreeMap::from_iter(env),
        });
        writeln!(out, "{description}")?;
    } else {
        writeln!(
            out,
            "# {} serves s3://{BUCKET} until Ctrl-C. In another shell:",
            bed.server_name()
        )?;
        for (name, value) in env {
            writeln!(out, "export {name}={value}")?;
        }
        writeln!(out, "curl {}/counts", control.url())?;
    }
    while parent_id() == parent {
        std::thread::sleep(Duration::from_millis(250));
    }
    Ok(())
}
