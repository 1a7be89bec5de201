//! Decides from a head whether a ticket has landed. No I/O.

use hashlake_protocol::head::{Head, Landing};
use hashlake_protocol::manifest::Nonce;

/// The ways in which a ticket could still land without its owner being told.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Exposure {
    /// It was in an unanswered compare-and-swap against the head with this sequence.
    pub swap: Option<u64>,
    /// A copy with this `since` was left in the queue.
    pub queued: Option<u64>,
}

impl Exposure {
    /// Whether the ticket cannot land unseen, so that it is safe to report a failure.
    pub fn is_none(&self) -> bool {
        *self == Self::default()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Landed(Landing),
    /// It has not landed and never can.
    Refused,
    /// It has not landed as of this head, and is still exposed in these ways.
    Waiting(Exposure),
    /// It can no longer land, but the receipts do not go back far enough to say whether it did. The
    /// branch's log may.
    Forgotten,
}

/// What `head` says of a ticket that had not landed at the sequence `since`.
pub(crate) fn verdict(head: &Head, nonce: Nonce, since: u64, exposure: Exposure) -> Verdict {
    match head.receipt(nonce) {
        Some(receipt) => receipt.landing.clone().map_or(Verdict::Refused, Verdict::Landed),
        None if since < head.horizon() && !exposure.is_none() => Verdict::Forgotten,
        None => Verdict::Waiting(Exposure {
            // A delayed conditional PUT can still succeed until the head changes.
            swap: exposure.swap.filter(|aimed_at| *aimed_at >= head.sequence),
            // No leader applies a queued ticket whose `since` is below the queue's start.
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
