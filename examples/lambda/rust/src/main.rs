//! An AWS Lambda function that searches the store at `HASHLAKE_STORE`.
//!
//! An event is `{"vector": [0.1, 0.9], "k": 5}`. The reply lists each hit's id and score.

use std::time::Duration;

use hashlake::{Id, OpenOptions, Query, Store};
use lambda_runtime::{Error, LambdaEvent, service_fn};
use serde::Deserialize;
use serde_json::{Value, json};

#[derive(Deserialize)]
struct Request {
    vector: Vec<f32>,
    k: Option<usize>,
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    let url = std::env::var("HASHLAKE_STORE").map_err(|_| "set HASHLAKE_STORE to a store's URL")?;
    // Every call shares this handle, and with it the cache and the connections.
    let store = OpenOptions::new().staleness(Duration::from_secs(10)).open(&url).await?;
    lambda_runtime::run(service_fn(|event: LambdaEvent<Request>| search(&store, event.payload)))
        .await
}

async fn search(store: &Store, request: Request) -> Result<Value, Error> {
    let hits = store.search(&Query::vector(request.vector).k(request.k.unwrap_or(10))).await?;
    let hit = |(id, score): (&Id, &f32)| match id {
        Id::Integer(id) => json!({"id": id, "score": score}),
        Id::Text(id) => json!({"id": &**id, "score": score}),
    };
    let found: Vec<Value> = hits.ids().iter().zip(hits.scores()).map(hit).collect();
    Ok(json!({"hits": found, "requests": hits.cost().requests}))
}
