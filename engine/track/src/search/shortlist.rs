//! Decides which row groups a filtered query can do without. No I/O.
//!
//! The matching rows are taken as a track of their own. With row groups in probe order, the chance
//! that a match is among the nearest falls as a power of the number of matches before it. The power
//! is fitted so that, with no filter, the segment's recall curve comes out. The row groups that
//! offer the least chance for their size are then left out, until the recall allows no more.

/// That chance is about constant over this share of the rows that an unfiltered query reads: the
/// *plateau*.
const PLATEAU: f64 = 0.1;
/// Matches that are spread thinly over the cells crowd nearer to the query, so the plateau shrinks
/// by this power of their density.
const THINNING: f64 = 0.7;
/// The share of the misses allowed by the requested recall that is spent on skipping cells. The
/// rest is for the codes and for error.
const CURVE_MISSES: f64 = 0.68;
/// The smaller share that is spent when the matches are concentrated in a few cells. Those may all
/// be far from the query, where the probe order says less.
const CLUSTERED_MISSES: f64 = 0.1;
/// No row group is left out that would leave fewer than this many times `k` matches.
const LEAST_MATCHES: f64 = 5.0;

/// One row group.
#[derive(Clone, Copy, Debug)]
pub(super) struct Matches {
    pub rows: u32,
    pub matches: u32,
}

/// One query's view of one segment.
#[derive(Clone, Copy, Debug)]
pub(super) struct Outlook {
    pub k: usize,
    pub recall: f32,
    /// The segment's rows.
    pub rows: u32,
    /// The rows that the query would read with no filter.
    pub usual_rows: u32,
    /// About how many matches there are in the row groups that are not listed.
    pub unlisted: f64,
}

/// Which of these row groups, in probe order, to read; or `None` if all of them are too few.
pub(super) fn shortlist(row_groups: &[Matches], outlook: Outlook) -> Option<Vec<bool>> {
    let sum = |of: fn(f64, f64) -> f64| {
        row_groups.iter().map(|it| of(it.matches.into(), it.rows.max(1).into())).sum::<f64>()
    };
    let (listed, rows) = (sum(|matches, _| matches), f64::from(outlook.rows));
    let (usual, total) = (f64::from(outlook.usual_rows.max(1)), listed + outlook.unlisted);
    let enough = LEAST_MATCHES * outlook.k as f64;
    let mut keep: Vec<_> = row_groups.iter().map(|it| it.matches > 0).collect();
    if listed <= enough {
        return (outlook.unlisted == 0.0).then_some(keep);
    }

    let misses = 1.0 - f64::from(outlook.recall);
    let power = fit(rows / usual, CURVE_MISSES * misses);
    let density = sum(|matches, rows| matches * matches / rows) / listed;
    let plateau = (PLATEAU * usual * density.powf(THINNING)).max(enough);
    let all = chance(power, total / plateau);
    let within = |matches: f64| chance(power, matches / plateau) / all;
    let clustering = (density - total / rows).clamp(0.0, 1.0);
    let spend = CURVE_MISSES + (CLUSTERED_MISSES - CURVE_MISSES) * clustering;
    let mut spare = spend * misses - (1.0 - within(listed));
    if spare < 0.0 {
        return None;
    }

    // A request costs about as much as a row group of the usual size.
    let request = sum(|_, rows| rows) / row_groups.len() as f64;
    let (mut seen, mut before, mut offers) = (0.0, 0.0, Vec::with_capacity(row_groups.len()));
    for (place, it) in row_groups.iter().enumerate().filter(|(_, it)| it.matches > 0) {
        seen += f64::from(it.matches);
        let after = within(seen);
        let chance = after - std::mem::replace(&mut before, after);
        offers.push((chance / (f64::from(it.rows) + request), chance, place));
    }
    offers.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    for (_, chance, place) in offers {
        (spare, seen) = (spare - chance, seen - f64::from(row_groups[place].matches));
        if spare < 0.0 || seen < enough {
            break;
        }
        keep[place] = false;
    }
    Some(keep)
}

/// In proportion to the chance that a near row is within this many plateaus of matches.
fn chance(power: f64, plateaus: f64) -> f64 {
    (1.0 - (1.0 + plateaus).powf(-power)) / power
}

/// The power at which reading one part in `parts` of the rows misses this share of the near ones.
fn fit(parts: f64, missed: f64) -> f64 {
    // At -1 the order says nothing. Halving this interval never gives 0, where `chance` is
    // undefined.
    let (mut low, mut high) = (-1.0, 6.0);
    for _ in 0..12 {
        let power = (low + high) / 2.0;
        let found = chance(power, 1.0 / PLATEAU) / chance(power, parts / PLATEAU);
        *(if 1.0 - found > missed { &mut low } else { &mut high }) = power;
    }
    low
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The places of the row groups that are read, of 1,000 with 500 rows each.
    fn read(usual: u32, listed: usize, matches: impl Fn(usize) -> u32) -> Option<Vec<usize>> {
        let row_groups: Vec<_> =
            (0..listed).map(|at| Matches { rows: 500, matches: matches(at) }).collect();
        let unlisted = (listed..1000).map(|at| f64::from(matches(at))).sum();
        let outlook =
            Outlook { k: 10, recall: 0.95, rows: 500_000, usual_rows: usual * 500, unlisted };
        shortlist(&row_groups, outlook).map(|keep| (0..listed).filter(|&at| keep[at]).collect())
    }

    #[test]
    fn a_filter_that_keeps_everything_reads_what_no_filter_would() {
        for usual in [3, 30, 300, 950] {
            let count = read(usual, 1000, |_| 500).unwrap().len();
            assert!((usual as usize..=usual as usize + 2).contains(&count), "{count} for {usual}");
        }
    }

    #[test]
    fn thinner_matches_are_sought_further() {
        let counts = [250, 50, 5].map(|matches| read(30, 1000, |_| matches).unwrap().len());
        assert!(counts.is_sorted() && counts[0] > 30 && counts[2] < 500, "{counts:?}");
    }

    #[test]
    fn a_distant_cluster_is_read_and_the_strays_behind_it_are_not() {
        let cluster = 600..640;
        let matches = |at| if cluster.contains(&at) { 480 } else { u32::from(at % 10 == 0) };
        let read = read(30, 1000, matches).unwrap();
        assert!(read.contains(&0) && read.contains(&625));
        assert!(read.iter().all(|&at| at < cluster.end && matches(at) > 0));
    }

    #[test]
    fn a_few_matches_are_all_read() {
        assert_eq!(read(30, 1000, |at| u32::from(at >= 988)), Some((988..1000).collect()));
    }

    #[test]
    fn a_list_that_stops_short_of_the_matches_is_refused() {
        assert!(read(30, 200, |_| 400).is_some());
        assert_eq!(read(30, 200, |at| if at < 190 { 1 } else { 400 }), None);
    }
}
