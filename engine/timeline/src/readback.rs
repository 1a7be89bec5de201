//! Did my ticket land? No I/O.

use hashlake_protocol::head::{Head, Landing};
use hashlake_protocol::manifest::Nonce;

/// The ways in which a ticket could land without its owner hearing of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Exposure {
    /// It was in a swap that got no answer, aimed at the head with this sequence.
    pub swap: Option<u64>,
    /// A copy with this `since` was left in the queue.
    pub queued: Option<u64>,
}

impl Exposure {
    /// Whether a failure reported now would be true for ever.
    pub fn is_none(&self) -> bool {
        *self == Self::default()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Landed(Landing),
    /// It has not landed and never can.
    Refused,
    /// It has not landed as of this head. These ways remain.
    Waiting(Exposure),
    /// It cannot land any more, but the head has forgotten whether it did. History may know.
    Forgotten,
}

/// What `head` says of a ticket that had not landed at the sequence `since`.
pub(crate) fn verdict(head: &Head, nonce: Nonce, since: u64, exposure: Exposure) -> Verdict {
    match head.receipt(nonce) {
        Some(receipt) => receipt.landing.clone().map_or(Verdict::Refused, Verdict::Landed),
        None if since < head.horizon() && !exposure.is_none() => Verdict::Forgotten,
        None => Verdict::Waiting(Exposure {
            // A conditional write can still arrive for as long as its condition holds.
            swap: exposure.swap.filter(|aimed_at| *aimed_at >= head.sequence),
            // Nobody carries a copy from before the start of the queue.
            queued: exposure.queued.filter(|since| *since >= head.queue_start()),
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LANDING: Landing = Landing { sequence: 10, time: 0, assigned: Vec::new() };

    /// A head at sequence 10 that refused ticket 1, then landed ticket 2.
    fn ask(nonce: u64, since: u64, swap: Option<u64>, queued: Option<u64>) -> Verdict {
        let mut head = Head { sequence: 10, ..Head::new(Nonce(0), 0, Default::default()) };
        head.receipts.latest.extend([(Nonce(1), None).into(), (Nonce(2), Some(LANDING)).into()]);
        verdict(&head, Nonce(nonce), since, Exposure { swap, queued })
    }

    #[test]
    fn a_receipt_settles_it() {
        assert_eq!(ask(1, 0, None, Some(0)), Verdict::Refused);
        assert_eq!(ask(2, 9, Some(9), None), Verdict::Landed(LANDING));
    }

    #[test]
    fn an_unanswered_swap_stays_in_doubt_until_the_head_moves() {
        let doubt = Exposure { swap: Some(10), queued: None };
        assert_eq!(ask(3, 10, Some(10), None), Verdict::Waiting(doubt));
        assert_eq!(ask(3, 9, Some(9), None), Verdict::Waiting(Exposure::default()));
    }

    #[test]
    fn a_queued_copy_lapses_at_the_horizon() {
        let queued = Exposure { swap: None, queued: Some(8) };
        assert_eq!(ask(3, 9, None, Some(8)), Verdict::Waiting(queued));
        assert_eq!(ask(3, 9, None, Some(7)), Verdict::Waiting(Exposure::default()));
    }

    #[test]
    fn a_gap_in_the_receipts_matters_only_to_an_exposed_ticket() {
        assert_eq!(ask(3, 7, Some(7), None), Verdict::Forgotten);
        assert_eq!(ask(3, 7, None, Some(7)), Verdict::Forgotten);
        assert_eq!(ask(3, 7, None, None), Verdict::Waiting(Exposure::default()));
    }
}
