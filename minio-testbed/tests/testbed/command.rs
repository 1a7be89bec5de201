//! The command, as the benchmarks use it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::time::Duration;

use serde_json::{Value, json};

fn connect(url: &Value) -> std::io::Result<TcpStream> {
    TcpStream::connect(url.as_str().unwrap().trim_start_matches("http://"))
}

/// The reply's status and body.
fn ask(url: &Value, request: &str, body: &str) -> (u16, String) {
    let (mut stream, mut reply) = (connect(url).unwrap(), String::new());
    let headers = format!("host: testbed\r\nconnection: close\r\ncontent-length: {}", body.len());
    write!(stream, "{request} HTTP/1.1\r\n{headers}\r\n\r\n{body}").unwrap();
    stream.read_to_string(&mut reply).unwrap();
    (reply[9..12].parse().unwrap(), reply.split_once("\r\n\r\n").unwrap().1.to_owned())
}

#[test]
fn it_is_steered_over_http_and_leaves_nothing_when_killed() {
    let temporary = tempfile::tempdir().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_minio-testbed"));
    command.arg("--json").env("TMPDIR", temporary.path()).stdout(Stdio::piped());
    let mut bed = command.spawn().unwrap();
    let line = BufReader::new(bed.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let description: Value = serde_json::from_str(&line).unwrap();
    let (control, proxy) = (&description["control"], &description["env"]["AWS_ENDPOINT_URL"]);

    let settings = json!({"faults": [{"kind": "unavailable", "times": 1}]}).to_string();
    assert_eq!(ask(control, "PUT /settings", &settings).0, 200);
    assert_eq!(ask(control, "PUT /settings", r#"{"latency": 1}"#).0, 400);
    assert_eq!([(); 2].map(|()| ask(proxy, "GET /testbed/unsigned", "").0), [503, 403]);
    let counts = |request| serde_json::from_str::<Value>(&ask(control, request, "").1).unwrap();
    assert_eq!(counts("POST /reset")["gets"], 2);
    assert_eq!(counts("GET /counts")["gets"], 0);

    let has_data = || temporary.path().read_dir().unwrap().next().is_some();
    assert!(has_data());
    bed.kill().unwrap();
    bed.wait().unwrap();
    let gone = (0..3000).any(|_| {
        std::thread::sleep(Duration::from_millis(10));
        !has_data()
    });
    assert!(gone && connect(&description["direct_endpoint"]).is_err());
}
