//! AWS's credential chain. It reads the environment, so each case runs in a process of its own.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use hashlake_connector::{Connector, Options};
use serde_json::json;

use crate::mock::{Mock, header, object, refusal, reply};
use crate::{assert_says, child, from_parent};

const FAR_OFF: &str = "2999-01-01T00:00:00Z";

#[tokio::test]
#[ignore = "a child process of other tests"]
async fn reader() {
    let pause = from_parent("PAUSE_MS");
    let mut options = Options::new().hedge(false);
    if let Ok(profile) = std::env::var("PROFILE_SETTING") {
        options = options.set("profile", profile).unwrap();
    }
    let store = Connector::open("s3://bucket/store", &options).unwrap();
    for pause in [0, pause.parse().unwrap()] {
        tokio::time::sleep(Duration::from_millis(pause)).await;
        match tokio::try_join!(store.get("a"), store.get("b")) {
            Ok(_) => println!("read"),
            Err(error) => println!("{error}"),
        }
    }
}

/// Reads two objects at once, and again after a pause. Returns what the reader printed.
async fn read_twice(variables: &[(&str, &str)]) -> String {
    let mut command = child("credentials::reader");
    command.env("PAUSE_MS", "0").envs(variables.iter().copied());
    let output = tokio::task::spawn_blocking(move || command.output()).await.unwrap().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// A container's credential service, which issues `token-1`, `token-2` and so on.
async fn issuer(expiry: impl Fn(u32) -> String + Send + Sync + 'static) -> Mock {
    let issued = AtomicU32::new(0);
    Mock::start(move |_| {
        let n = issued.fetch_add(1, Ordering::Relaxed) + 1;
        let keys = json!({
            "AccessKeyId": "id", "SecretAccessKey": "secret",
            "Token": format!("token-{n}"), "Expiration": expiry(n),
        });
        reply(200, &[], keys.to_string())
    })
    .await
}

async fn read_with(issuer: &Mock, s3: &Mock, pause_ms: &str) -> String {
    let container = ("AWS_CONTAINER_CREDENTIALS_FULL_URI", &*issuer.url);
    read_twice(&[container, ("AWS_ENDPOINT_URL", &s3.url), ("PAUSE_MS", pause_ms)]).await
}

#[tokio::test]
async fn credentials_are_fetched_once_while_they_last() {
    let (issuer, s3) = (issuer(|_| FAR_OFF.into()).await, Mock::start(|_| object("")).await);
    read_with(&issuer, &s3, "0").await;
    assert_eq!(s3.headers("x-amz-security-token"), ["token-1"; 4]);
    assert_eq!(issuer.requests().len(), 1);
}

#[tokio::test]
#[expect(clippy::disallowed_methods, reason = "credentials expire in real time")]
async fn credentials_are_renewed_before_they_expire() {
    let soon = || (chrono::Utc::now() + Duration::from_secs(4)).format("%FT%T%.3fZ").to_string();
    let issuer = issuer(move |n| if n == 1 { soon() } else { FAR_OFF.into() }).await;
    let s3 = Mock::start(|_| object("")).await;
    read_with(&issuer, &s3, "2100").await;
    assert_eq!(s3.headers("x-amz-security-token"), ["token-1", "token-1", "token-2", "token-2"]);
}

#[tokio::test]
async fn a_token_that_the_store_calls_expired_is_replaced() {
    let issuer = issuer(|_| FAR_OFF.into()).await;
    let s3 = Mock::start(|request| match header(request, "x-amz-security-token") {
        "token-1" => refusal(400, "ExpiredToken"),
        _ => object(""),
    })
    .await;
    assert_says(read_with(&issuer, &s3, "0").await, "read\nread\n");
    assert_eq!(issuer.requests().len(), 2);
}

#[tokio::test]
async fn keys_in_the_environment_come_first() {
    let (issuer, s3) = (issuer(|_| FAR_OFF.into()).await, Mock::start(|_| object("")).await);
    read_twice(&[
        ("AWS_CONTAINER_CREDENTIALS_FULL_URI", &issuer.url),
        ("AWS_ENDPOINT_URL", &s3.url),
        ("AWS_ACCESS_KEY_ID", "from-env"),
        ("AWS_SECRET_ACCESS_KEY", "secret"),
    ])
    .await;
    assert_says(&s3.headers("authorization")[0], "Credential=from-env/");
    assert!(issuer.requests().is_empty());
}

#[tokio::test]
async fn a_profile_gives_keys_and_a_region() {
    let s3 = Mock::start(|_| object("")).await;
    let home = tempfile::tempdir().unwrap();
    let folder = home.path().join(".aws");
    std::fs::create_dir(&folder).unwrap();
    std::fs::write(folder.join("config"), "[profile work]\nregion = ap-south-1\n").unwrap();
    let keys = "[work]\naws_access_key_id = from-file\naws_secret_access_key = secret\n";
    std::fs::write(folder.join("credentials"), keys).unwrap();

    let (home, endpoint) =
        (("HOME", home.path().to_str().unwrap()), ("AWS_ENDPOINT_URL", &*s3.url));
    for chosen_by in ["AWS_PROFILE", "PROFILE_SETTING"] {
        assert_says(read_twice(&[home, endpoint, (chosen_by, "work")]).await, "read\nread\n");
        assert_says(read_twice(&[home, endpoint, (chosen_by, "absent")]).await, "`absent`");
    }
    for signature in s3.headers("authorization") {
        assert_says(&signature, "Credential=from-file/");
        assert_says(&signature, "/ap-south-1/s3/");
    }
}

#[tokio::test]
#[ignore = "a child process of other tests"]
async fn addresser() {
    from_parent("AWS_CONFIG_FILE");
    let store = Connector::open("s3://bucket", &Options::new()).unwrap();
    // With no credentials this reads the profile, and then fails before it sends anything.
    assert_says(store.get("key").await.unwrap_err(), "found no AWS credentials");
    println!("{}", store.url_of("key"));
}

#[test]
fn a_profile_gives_an_endpoint() {
    let config = tempfile::NamedTempFile::new().unwrap();
    let general = "[default]\nendpoint_url = http://127.0.0.1:1\n";
    let for_s3 = format!(
        "{general}services = own\n[services own]\ns3 =\n  endpoint_url = http://127.0.0.1:2\n"
    );
    for (text, url) in
        [(general, "http://127.0.0.1:1/bucket/key"), (&for_s3, "http://127.0.0.1:2/bucket/key")]
    {
        std::fs::write(&config, text).unwrap();
        let output = child("credentials::addresser").env("AWS_CONFIG_FILE", config.path()).output();
        assert_says(String::from_utf8(output.unwrap().stdout).unwrap(), url);
    }
}

#[tokio::test]
async fn with_no_credentials_the_message_says_what_to_set() {
    let s3 = Mock::start(|_| object("")).await;
    let printed = read_twice(&[("AWS_ENDPOINT_URL", &s3.url)]).await;
    assert_says(printed, "found no AWS credentials; set AWS_ACCESS_KEY_ID");
    assert!(s3.requests().is_empty());
}
