//! The three-way merge rule for one item: a row, a blob, an entity or a whole track.

/// One of the two branches of a merge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// The branch that is merged into, which receives the merge commit.
    Ours,
    /// The branch that is merged in.
    Theirs,
}

/// The merge base of two branches, as indexes into a list of commits that the caller has.
///
/// It is usually one commit. After a criss-cross merge there are several best common ancestors, and
/// the base is what merging those would give, as in Git's recursive strategy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Base {
    /// The commit at this index in the list.
    Commit(usize),
    /// A commit that lies too deep to be worth reading.
    Unknown,
    /// A virtual base: the merge of the last two, with the first as their own base.
    Merged(Box<[Base; 3]>),
}

/// What a merge does with one item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Theirs is unchanged since the base, so ours stands.
    Untouched,
    /// Theirs has changed, and equals ours.
    Agreed,
    /// Only theirs has changed.
    Theirs,
    /// Both changed it, and differently, or they differ and the base is unknown.
    Conflict,
}

impl Base {
    /// The item's value at the base, given its value in each commit of the list. There is none if
    /// the common ancestors conflict over it.
    pub fn value<'a, V: PartialEq>(&self, values: &'a [V]) -> Option<&'a V> {
        match self {
            Self::Commit(at) => values.get(*at),
            _ => self.candidates(values).filter(|candidates| candidates.len() == 1)?.pop(),
        }
    }

    /// The candidate values for the item. They merge as sets, since a third ancestor may have
    /// resolved a conflict between the first two.
    fn candidates<'a, V: PartialEq>(&self, values: &'a [V]) -> Option<Vec<&'a V>> {
        let [base, left, right] = match self {
            Self::Commit(at) => return Some(vec![values.get(*at)?]),
            Self::Unknown => return None,
            Self::Merged(parts) => &**parts,
        };
        let (left, right) = (left.candidates(values)?, right.candidates(values)?);
        let mut all = left.clone();
        all.extend(right.iter().filter(|it| !left.contains(it)));
        if all.len() == 1 {
            return Some(all);
        }
        let base = base.candidates(values)?;
        let stands = |it: &&V| !base.contains(it) || (left.contains(it) && right.contains(it));
        let standing: Vec<_> = all.iter().copied().filter(stands).collect();
        Some(if standing.is_empty() { all } else { standing })
    }

    /// Judges an item by its values in the commits of the list, and on the two branches.
    pub fn judge<V: PartialEq>(&self, values: &[V], ours: &V, theirs: &V) -> Verdict {
        match self.value(values) {
            Some(base) if base == theirs => Verdict::Untouched,
            _ if ours == theirs => Verdict::Agreed,
            Some(base) if base == ours => Verdict::Theirs,
            _ => Verdict::Conflict,
        }
    }
}

impl Verdict {
    /// Whether their value is to replace ours.
    pub fn takes_theirs(self, prefer: Option<Side>) -> bool {
        self == Self::Theirs || (self == Self::Conflict && prefer == Some(Side::Theirs))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn criss_cross(inner: Base) -> Base {
        Base::Merged([inner, Base::Commit(0), Base::Commit(1)].into())
    }

    #[test]
    fn one_base_gives_the_usual_table() {
        let judge = |ours, theirs| Base::Commit(0).judge(&[0], &ours, &theirs);
        let verdicts = [judge(1, 0), judge(1, 1), judge(0, 1), judge(1, 2)];
        assert_eq!(
            verdicts,
            [Verdict::Untouched, Verdict::Agreed, Verdict::Theirs, Verdict::Conflict]
        );
    }

    #[test]
    fn several_bases_are_merged_first() {
        let base = criss_cross(Base::Commit(2));
        assert_eq!(base.value(&[1, 0, 0]), Some(&1));
        assert_eq!(base.value(&[0, 1, 0]), Some(&1));
        assert_eq!(base.judge(&[1, 2, 0], &1, &2), Verdict::Conflict);
    }

    #[test]
    fn a_third_base_can_settle_what_two_dispute() {
        let disputed = || criss_cross(Base::Commit(3));
        let base = Base::Merged([disputed(), disputed(), Base::Commit(2)].into());
        assert_eq!(disputed().value(&[1, 2, 9, 0]), None);
        assert_eq!(base.value(&[1, 2, 9, 0]), Some(&9));
        assert_eq!(base.value(&[1, 2, 1, 0]), Some(&1));
    }

    #[test]
    fn an_unknown_base_matters_only_where_the_known_ones_differ() {
        let base = criss_cross(Base::Unknown);
        assert_eq!(base.judge(&[1, 1], &1, &2), Verdict::Theirs);
        assert_eq!(base.judge(&[1, 0], &0, &1), Verdict::Conflict);
    }
}
