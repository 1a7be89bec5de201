//! Keyword search: BM25 over the live rows of every segment, from one page for each term.

use std::sync::Arc;

use hashlake_base::Result;
use hashlake_protocol::text::{self, Hit, IndexPostings};
use tracing::{Instrument, debug_span};

use super::plan::KeywordPlan;
use super::{Scored, TopK};
use crate::Work;
use crate::read::{Reader, unreadable};
use crate::table::{FilterMask, Segment, Table, TermPage};

/// The best rows for a plan's terms, best first. It takes three round trips.
pub(super) async fn search(
    table: &Arc<Table>,
    reader: &Reader,
    plan: KeywordPlan,
    mask: Option<Arc<FilterMask>>,
) -> Result<Vec<Scored>> {
    let mut top = TopK::new(0, plan.k);
    let hits = rank(table, reader, plan, mask).await?;
    let places: Vec<_> = hits.iter().map(|hit| (hit.source, hit.doc)).collect();
    let read = async { table.load(reader, table.locate(reader, &places).await?).await };
    let rows = read.instrument(debug_span!("read_rows", rows = places.len())).await?;
    hits.iter().zip(rows).for_each(|(hit, row)| top.offer(table, hit.score, || row));
    Ok(top.into_sorted(table))
}

/// The segments and positions of those rows.
async fn rank(
    table: &Arc<Table>,
    reader: &Reader,
    KeywordPlan { terms, k }: KeywordPlan,
    mask: Option<Arc<FilterMask>>,
) -> Result<Vec<Hit>> {
    let filtered = async {
        let Some(mask) = &mask else { return Ok(()) };
        mask.evaluate(table, reader, |_, _| true).await
    };
    let read = table.read_terms(reader, &terms);
    let read = read.instrument(debug_span!("read_postings", terms = terms.len()));
    let ((pages, corpus), ()) = futures::try_join!(read, filtered)?;

    let work = Work(pages.iter().flatten().flatten().map(|page| page.bytes.len()).sum());
    let table = table.clone();
    let rank = move || {
        let decode = |(pages, segment): (&Vec<Option<Arc<TermPage>>>, &Arc<Segment>)| {
            let each = pages.iter().zip(&terms).map(|(page, term)| {
                page.as_ref().map_or_else(|| Ok(Arc::default()), |page| page.postings(term))
            });
            each.collect::<Result<Vec<_>, _>>()
                .map_err(|why| unreadable(&segment.entry.stored, why))
        };
        let postings = pages.iter().zip(&table.segments).map(decode).collect::<Result<Vec<_>>>()?;
        let sources = postings.iter().zip(&corpus.dead).map(|(terms, dead)| IndexPostings {
            terms: terms.iter().map(Arc::as_ref).collect(),
            hidden: Some(&**dead),
        });
        let keep = |segment: usize, position| {
            mask.as_ref().is_none_or(|it| it.segments[segment].contains(position))
        };
        Ok(text::rank(corpus.statistics, &sources.collect::<Vec<_>>(), k, keep))
    };
    reader.cpu().run(work, rank).instrument(debug_span!("rank_keywords")).await
}
