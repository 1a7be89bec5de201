//! The runtime behind blocking calls.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use hashlake_base::lock;
use tokio::runtime::{Builder, Runtime};

/// Runs any of this crate's futures to its end on the calling thread.
///
/// Unlike a runtime's `block_on`, it can be nested, and called from within another runtime.
pub fn wait<T>(future: impl Future<Output = T>) -> T {
    let _entered = runtime().enter();
    let mut future = pin!(tokio::task::unconstrained(future));
    let signal = Arc::new(Signal { thread: thread::current(), woken: AtomicBool::new(false) });
    let waker = Waker::from(signal.clone());
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        while !signal.woken.swap(false, Ordering::Acquire) {
            thread::park();
        }
    }
}

/// Wakes a parked thread. Each wait has its own flag, since a nested wait may consume the unpark.
struct Signal {
    thread: Thread,
    woken: AtomicBool,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, Ordering::Release);
        self.thread.unpark();
    }
}

/// The shared runtime, whose threads drive only sockets and timers. A forked child does not inherit
/// those threads, so it starts a runtime of its own.
fn runtime() -> &'static Runtime {
    static RUNTIME: Mutex<Option<(u32, &'static Runtime)>> = Mutex::new(None);
    let (process, mut known) = (std::process::id(), lock(&RUNTIME));
    if let Some((_, runtime)) = known.filter(|(owner, _)| *owner == process) {
        return runtime;
    }
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(2).thread_name("hashlake-io").enable_all();
    let runtime = Box::leak(Box::new(builder.build().expect("the system can start two threads")));
    known.insert((process, runtime)).1
}
