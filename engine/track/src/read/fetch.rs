//! Gets what the in-memory cache lacks: from the range cache, a request in flight, or a new
//! request.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::task::Poll;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared, WeakShared, try_join_all};
use hashlake_base::{Error, Result, lock};
use hashlake_protocol::Checksum;
use hashlake_protocol::pack::{Extent, Stored};

use super::{Decode, Reader, plan_ranges, unreadable, widest_gap};
use crate::Work;
use crate::host::RangeCache;

/// How often a range that fails its checksum is read before its object counts as damaged.
const READS: usize = 4;

type Reply = BoxFuture<'static, Result<Bytes>>;

/// The requests in flight, by the checksums of their ranges, so that concurrent misses share one.
#[derive(Default)]
pub struct Flights(Mutex<HashMap<Checksum, Flight>>);

/// A request in flight. It is cancelled once nobody awaits it.
struct Flight {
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

/// Removes a fetch's requests from those in flight, however the fetch ends.
struct FlightGuard<'a>(&'a Flights, Vec<Checksum>);

impl Drop for FlightGuard<'_> {
    fn drop(&mut self) {
        let mut flights = lock(&self.0.0);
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
            let mut values = self.read_range_cache(&ranges).await?;
            let missing = ranges.into_iter().enumerate().filter(|(at, _)| values[*at].is_none());
            let (requests, _guard) = self.request(missing);
            // Lets concurrent fetches send their requests too, so that all share one round trip.
            yield_once().await;
            let replies = try_join_all(requests.into_iter().map(|it| self.receive(it))).await?;
            for (at, value) in replies.into_iter().flatten() {
                values[at] = Some(value);
            }
            Ok(values.into_iter().flatten().collect())
        })
    }

    async fn read_range_cache<T: Decode>(&self, ranges: &[Range]) -> Result<Vec<Option<Arc<T>>>> {
        let Some(cache) = self.resources.range_cache.clone() else {
            return Ok(vec![None; ranges.len()]);
        };
        let (reader, ranges) = (self.clone(), ranges.to_vec());
        let read = move |Range { object, extent }: Range| {
            let bytes = cache.get(extent.checksum).filter(|it| Checksum::of(it) == extent.checksum);
            bytes.map(|bytes| reader.decode(&object, &extent, &bytes)).transpose()
        };
        self.cpu().block(move || ranges.into_iter().map(read).collect()).await
    }

    fn request(
        &self,
        ranges: impl Iterator<Item = (usize, Range)>,
    ) -> (Vec<Request>, FlightGuard<'_>) {
        let in_flight = &self.resources.flights;
        let (mut requests, mut led) = (Vec::new(), Vec::new());
        let mut objects = BTreeMap::<_, (Vec<_>, Vec<_>)>::new();
        let mut flights = lock(&in_flight.0);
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

        let gap = widest_gap(self.bridging, objects.values().map(|(_, spans)| &spans[..]));
        for (ranges, spans) in objects.into_values() {
            let (plan, key, first) =
                (plan_ranges(&spans, gap), ranges[0].1.object.key(), requests.len());
            requests.extend(plan.requests.into_iter().map(|span| Request {
                reply: self.source.get_range(&key, span).shared(),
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
        (requests, FlightGuard(in_flight, led))
    }

    async fn receive<T: Decode>(&self, request: Request) -> Result<Vec<(usize, Arc<T>)>> {
        let Request { reply, ranges } = request;
        let reply = match reply.await {
            Ok(reply) => reply,
            Err(error) => return Err(self.source.diagnose(&ranges[0].1.object.key(), error).await),
        };
        let reader = self.clone();
        let bytes = ranges.iter().map(|(_, range, _)| range.extent.len as usize).sum();
        let work = if self.range_cache_to_fill().is_some() { Work::HEAVY } else { Work(bytes) };
        let accept = move |(at, range, skip): (usize, Range, usize)| {
            let bytes = reply.get(skip..skip + range.extent.len as usize).unwrap_or_default();
            Ok((at, range, reader.accept(&range, bytes)?))
        };
        let job = move || ranges.into_iter().map(accept).collect::<Result<Vec<_>>>();
        let mut values = Vec::new();
        for (at, range, value) in self.cpu().run(work, job).await? {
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
        if let Some(cache) = self.range_cache_to_fill() {
            cache.put(range.extent.checksum, bytes);
        }
        self.decode(&range.object, &range.extent, bytes).map(Some)
    }

    fn range_cache_to_fill(&self) -> Option<&dyn RangeCache> {
        self.resources.range_cache.as_deref().filter(|_| self.fills_caches)
    }

    async fn read_again<T: Decode>(&self, range: Range) -> Result<Arc<T>> {
        let (key, span) = (range.object.key(), range.extent.range());
        for _ in 1..READS {
            tracing::warn!("bytes {span:?} of {key} failed their checksum; reading them again");
            match self.source.get_range(&key, span.clone()).await {
                Ok(bytes) => match self.accept(&range, &bytes)? {
                    Some(value) => return Ok(value),
                    None => continue,
                },
                Err(error) => return Err(self.source.diagnose(&key, error).await),
            }
        }
        Err(Error::corrupt(format!(
            "the object {key} is damaged: bytes {span:?} failed their checksum {READS} times"
        )))
    }
}

/// Yields once, under any executor.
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
