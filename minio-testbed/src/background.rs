//! Serves a loopback port from a thread of its own, so that it runs whatever the test is doing.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::runtime;
use tokio::sync::oneshot;

/// Accepts connections until it is dropped, and then closes them all.
pub(crate) struct Background {
    address: SocketAddr,
    _stop: oneshot::Sender<()>,
}

impl Background {
    pub fn listen<F: Future<Output = ()> + Send + 'static>(
        mut serve: impl FnMut(TcpStream) -> F + Send + 'static,
    ) -> io::Result<Self> {
        let (stop, stopped) = oneshot::channel();
        let (bound, address) = std::sync::mpsc::channel();
        let run = async move {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
            let _ = bound.send(listener.local_addr()?);
            tokio::spawn(async move {
                loop {
                    match listener.accept().await {
                        Ok((stream, _)) => {
                            let _ = stream.set_nodelay(true);
                            tokio::spawn(serve(stream));
                        }
                        // Out of descriptors: some will be closed soon.
                        Err(_) => tokio::time::sleep(Duration::from_millis(10)).await,
                    }
                }
            });
            let _ = stopped.await;
            Ok(())
        };
        let thread = std::thread::spawn(|| block_on(run));
        match address.recv() {
            Ok(address) => Ok(Self { address, _stop: stop }),
            Err(closed) => {
                Err(thread.join().ok().and_then(Result::err).unwrap_or(io::Error::other(closed)))
            }
        }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }
}

/// Runs a future on a new runtime. The calling thread must not be in one.
pub(crate) fn block_on(work: impl Future<Output = io::Result<()>>) -> io::Result<()> {
    runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}
