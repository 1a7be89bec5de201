//! Gets what the memory cache lacks: from the disk cache, a request under way, or a new request.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared, WeakShared, try_join_all};
use hashlake_connector::{ErrorKind as StoreFault, plan_ranges, widest_gap};
use hashlake_protocol::Checksum;
use hashlake_protocol::pack::{Extent, Stored};

use super::{Cache, Decode, Reader, unreadable};
use crate::store::{Work, lock, off_thread};
use crate::{Error, ErrorKind, Result};

/// How often a range that fails its checksum is read before its object counts as damaged.
const READS: usize = 4;

type Reply = BoxFuture<'static, hashlake_connector::Result<Bytes>>;

/// A request under way, which is cancelled when all who wait for it have gone.
pub(super) struct Flight {
    reply: WeakShared<Reply>,
    /// Where in the reply the wanted bytes start.
    skip: usize,
}

/// An extent of an object.
#[derive(Clone, Copy)]
pub(super) struct Range {
    pub object: Stored,
    pub extent: Extent,
}

impl Range {
    pub fn whole(object: &Stored) -> Result<Self> {
        let too_large = |_| unreadable(object, Error::corrupt("it is said to be over 4 GiB"));
        let len = object.size.try_into().map_err(too_large)?;
        let extent = Extent { pack: 0, offset: 0, len, checksum: object.address.checksum() };
        Ok(Self { object: *object, extent })
    }
}

/// One request, and the wanted ranges in its reply: each one's index, and where it starts there.
struct Request {
    reply: Shared<Reply>,
    ranges: Vec<(usize, Range, usize)>,
}

/// Takes a fetch's requests off the list of those under way, however it ends.
struct Landing<'a>(&'a Cache, Vec<Checksum>);

impl Drop for Landing<'_> {
    fn drop(&mut self) {
        let mut flights = lock(&self.0.flights);
        self.1.iter().for_each(|checksum| drop(flights.remove(checksum)));
    }
}

impl Reader {
    /// Reads ranges in one round trip. The values come in the same order.
    pub(super) fn fetch<T: Decode>(
        &self,
        ranges: Vec<Range>,
    ) -> BoxFuture<'_, Result<Vec<Arc<T>>>> {
        Box::pin(async move {
            let mut values = self.read_disk(&ranges).await?;
            let missing = ranges.into_iter().enumerate().filter(|(at, _)| values[*at].is_none());
            let (requests, _landing) = self.request(missing);
            // Whatever else belongs to this round trip makes its requests before any is awaited.
            yield_once().await;
            let replies = try_join_all(requests.into_iter().map(|it| self.receive(it))).await?;
            for (at, value) in replies.into_iter().flatten() {
                values[at] = Some(value);
            }
            Ok(values.into_iter().flatten().collect())
        })
    }

    async fn read_disk<T: Decode>(&self, ranges: &[Range]) -> Result<Vec<Option<Arc<T>>>> {
        let Some(disk) = self.shared.cache.disk.clone() else {
            return Ok(vec![None; ranges.len()]);
        };
        let (reader, ranges) = (self.clone(), ranges.to_vec());
        let read = move |Range { object, extent }: Range| {
            disk.get(extent.checksum).map(|it| reader.decode(&object, &extent, &it)).transpose()
        };
        off_thread(move || ranges.into_iter().map(read).collect()).await
    }

    fn request(&self, ranges: impl Iterator<Item = (usize, Range)>) -> (Vec<Request>, Landing<'_>) {
        let cache = &self.shared.cache;
        let (mut requests, mut led) = (Vec::new(), Vec::new());
        let mut objects = BTreeMap::<_, (Vec<_>, Vec<_>)>::new();
        let mut flights = lock(&cache.flights);
        for (at, range) in ranges {
            let flight = flights.get(&range.extent.checksum);
            if let Some((reply, skip)) = flight.and_then(|it| Some((it.reply.upgrade()?, it.skip)))
            {
                requests.push(Request { reply, ranges: vec![(at, range, skip)] });
            } else {
                let (ranges, spans) =
                    objects.entry((range.object.address, range.object.stamp)).or_default();
                ranges.push((at, range));
                spans.push(range.extent.range());
            }
        }

        let gap = widest_gap(objects.values().map(|(_, spans)| &spans[..]));
        for (ranges, spans) in objects.into_values() {
            let (plan, key, first) =
                (plan_ranges(&spans, gap), ranges[0].1.object.key(), requests.len());
            requests.extend(plan.requests.into_iter().map(|span| Request {
                reply: self.connector.get_range(&key, span).boxed().shared(),
                ranges: Vec::new(),
            }));
            for ((at, range), slot) in ranges.into_iter().zip(plan.slots) {
                let (request, skip) = (&mut requests[first + slot.request], slot.within.start);
                request.ranges.push((at, range, skip));
                if let Some(reply) = request.reply.downgrade() {
                    flights.insert(range.extent.checksum, Flight { reply, skip });
                    led.push(range.extent.checksum);
                }
            }
        }
        (requests, Landing(cache, led))
    }

    async fn receive<T: Decode>(&self, request: Request) -> Result<Vec<(usize, Arc<T>)>> {
        let Request { reply, ranges } = request;
        let reply = match reply.await {
            Ok(reply) => reply,
            Err(error) => return Err(self.explain(&ranges[0].1.object, error).await),
        };
        let reader = self.clone();
        let bytes = ranges.iter().map(|(_, range, _)| range.extent.len as usize).sum();
        let work =
            if self.keeps && self.shared.cache.disk.is_some() { Work::HEAVY } else { Work(bytes) };
        let accept = move |(at, range, skip): (usize, Range, usize)| {
            let bytes = reply.get(skip..skip + range.extent.len as usize).unwrap_or_default();
            Ok((at, range, reader.accept(&range, bytes)?))
        };
        let job = move || ranges.into_iter().map(accept).collect::<Result<Vec<_>>>();
        let mut values = Vec::new();
        for (at, range, value) in self.shared.cpu.run(work, job).await? {
            values.push(match value {
                Some(value) => (at, value),
                None => (at, Box::pin(self.read_again(range)).await?),
            });
        }
        Ok(values)
    }

    /// The value of bytes that came from the store, or `None` if they fail their checksum.
    fn accept<T: Decode>(&self, range: &Range, bytes: &[u8]) -> Result<Option<Arc<T>>> {
        if Checksum::of(bytes) != range.extent.checksum {
            return Ok(None);
        }
        if let Some(disk) = self.shared.cache.disk.as_ref().filter(|_| self.keeps) {
            disk.put(range.extent.checksum, bytes);
        }
        self.decode(&range.object, &range.extent, bytes).map(Some)
    }

    async fn read_again<T: Decode>(&self, range: Range) -> Result<Arc<T>> {
        let (key, span) = (range.object.key(), range.extent.range());
        for _ in 1..READS {
            tracing::warn!("bytes {span:?} of {key} failed their checksum; reading them again");
            match self.connector.get_range(&key, span.clone()).await {
                Ok(bytes) => match self.accept(&range, &bytes)? {
                    Some(value) => return Ok(value),
                    None => continue,
                },
                Err(error) => return Err(self.explain(&range.object, error).await),
            }
        }
        Err(Error::corrupt(format!(
            "the object {key} is damaged: bytes {span:?} failed their checksum {READS} times"
        )))
    }

    /// A missing object means that the collector has taken the snapshot, or else damage.
    async fn explain(&self, object: &Stored, error: hashlake_connector::Error) -> Error {
        let key = object.key();
        if error.may_be_missing()
            && Box::pin(self.shared.timeline.expired(&self.snapshot)).await.unwrap_or(false)
        {
            let message = format!("the snapshot has expired: the object {key} has been collected");
            return Error::new(ErrorKind::Expired, message);
        }
        match error.kind() {
            StoreFault::NotFound => Error::corrupt(format!("the object {key} is missing")),
            StoreFault::OutOfRange => Error::corrupt(format!("the object {key} is cut short")),
            _ => error.into(),
        }
    }
}

/// Tokio's own would hand the wake-up to whichever runtime owns the thread, which may be blocked.
async fn yield_once() {
    let mut yielded = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
