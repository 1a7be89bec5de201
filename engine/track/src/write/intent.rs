//! The schema changes that a write asks for. They are kept apart from the schema that it merely
//! read, so that the write can be rebased on a track that others have changed. No I/O.

use std::collections::BTreeSet;

use arrow_schema::DataType;
use hashlake_base::{Error, ErrorKind, Result};
use hashlake_columns::{decode_type, encode_type, reads_as, widen};
use hashlake_protocol::IdKind;
use hashlake_protocol::track::{Column, Found, Shape, Track, VectorShape, Write};
use serde::{Deserialize, Serialize};

use super::limits::check_shape;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Intent {
    /// The track that the write was last rebased on.
    found: Option<Found>,
    /// That track's shape with the write in it. A new track has none until its first rows.
    shape: Option<Shape>,
    /// The fixed parts that the write relies on, the settings that its caller gave, and the
    /// columns that its rows have. There is none until something is written.
    asked: Option<Shape>,
    /// The vector columns whose index settings it clears.
    resets: BTreeSet<String>,
    /// The columns that were written with another type than `shape` now gives them. Their values
    /// must be checked to convert before the commit.
    pub doubtful: BTreeSet<String>,
}

impl Intent {
    pub fn new(track: Option<&Track>) -> Self {
        Self::on(track.map(Track::found))
    }

    fn on(found: Option<Found>) -> Self {
        Self { shape: found.as_ref().map(|it| it.shape.clone()), found, ..Self::default() }
    }

    pub fn shape(&self) -> Option<&Shape> {
        self.shape.as_ref()
    }

    pub fn is_empty(&self) -> bool {
        self.asked.is_none()
    }

    /// Whether it would change the track even with no row.
    pub fn reshapes(&self) -> bool {
        self.shape.as_ref() != self.found.as_ref().map(|found| &found.shape)
    }

    /// Records what a batch asked for, and the shape that results.
    pub fn ask(&mut self, given: &Shape, shape: Shape) {
        let asked = self.asked.get_or_insert_with(|| given.fixed());
        self.resets.extend(
            given.vectors.iter().filter(|it| it.indexing.resets()).map(|it| it.name.clone()),
        );
        // A rebase can take away a vector column that the write does not use, or bring one.
        asked.vectors.retain(|it| shape.vector(&it.name).is_some());
        let brought = shape.vectors.iter().filter(|it| asked.vector(&it.name).is_none());
        asked.vectors.extend(Vec::from_iter(brought.map(VectorShape::fixed)));
        let mut given = given.clone();
        let lacking = asked.vectors.iter().filter(|it| given.vector(&it.name).is_none());
        given.vectors.extend(Vec::from_iter(lacking.map(VectorShape::fixed)));
        asked.absorb(&given).expect("the shape, which has all that was asked, has absorbed it");
        let names = asked.columns.iter().chain(&given.columns).map(|it| &it.name);
        let names: BTreeSet<_> = names.collect();
        asked.columns =
            shape.columns.iter().filter(|it| names.contains(&it.name)).cloned().collect();
        self.shape = Some(shape);
    }

    /// Ties the write to the track that it found, even though it has no rows. A delete needs this.
    pub fn rely(&mut self) {
        self.asked = self.asked.take().or_else(|| self.shape.as_ref().map(Shape::fixed));
    }

    /// The change, as yet with no rows.
    pub fn write(&self) -> Option<Write> {
        let asked = self.asked.clone().or_else(|| self.shape.as_ref().map(Shape::fixed))?;
        Some(Write { resets: self.resets.clone(), ..Write::new(asked, self.found.clone()) })
    }

    /// Rebases the write on the track as it is now. That is a conflict if the stored rows depend on
    /// something that has gone, such as a column, the model or the time column.
    pub fn rebase(&mut self, track: Option<&Track>) -> Result<()> {
        self.rebase_on(track.map(Track::found))
    }

    /// Adds another process's part of the same write. The first part decides which state of the
    /// track the write is based on.
    pub fn unite(&mut self, mut other: Self) -> Result<()> {
        if self.is_empty() {
            *self = other;
            return Ok(());
        }
        other.rebase_on(self.found.clone())?;
        self.doubtful.extend(other.doubtful);
        other.asked.map_or(Ok(()), |asked| self.adopt(&asked))
    }

    /// Asks for the settings and the columns of `asked`, which come with no batch.
    pub fn adopt(&mut self, asked: &Shape) -> Result<()> {
        let shape = self.fitted(asked, self.shape.clone().unwrap_or_else(|| asked.fixed()))?;
        self.ask(asked, shape);
        Ok(())
    }

    fn rebase_on(&mut self, now: Option<Found>) -> Result<()> {
        if self.found == now {
            return Ok(());
        }
        let Some((asked, before)) = self.asked.clone().zip(self.shape.clone()) else {
            *self = Self::on(now);
            return Ok(());
        };
        let is_same =
            |now: &Found| self.found.as_ref().is_none_or(|it| it.lineage.is_same(&now.lineage));
        let now = now.filter(is_same).ok_or_else(|| changed("the track was removed or renamed"))?;
        let seen = self.found.as_ref().map(|found| &found.shape);
        for Column { name, .. } in asked.columns.iter().filter(|it| it.name != asked.id) {
            if let Some(seen) = seen.and_then(|shape| shape.column(name))
                && !now.shape.column(name).is_some_and(|it| is_widening(seen, it))
            {
                return Err(changed(format_args!("the column {name:?} was removed")));
            }
        }
        let embeds =
            |shape: &Shape, name: &str| shape.vector(name).is_some_and(|it| it.embedding.is_some());
        let lost_model =
            |name: &str| seen.is_some_and(|it| embeds(it, name)) && !embeds(&now.shape, name);
        if asked.vectors.iter().any(|it| it.embedding.is_some() && lost_model(&it.name)) {
            return Err(changed("the track's embedding model was removed"));
        }
        let mut shape = now.shape.clone();
        shape.reset_indexes(&self.resets);
        let shape = self.fitted(&asked, shape)?;
        let has =
            |time: &Option<String>| time.as_ref().is_some_and(|it| asked.column(it).is_some());
        if shape.time != before.time && (has(&shape.time) || has(&before.time)) {
            return Err(changed("the track's time column was changed"));
        }
        self.found = Some(now);
        self.ask(&asked, shape);
        Ok(())
    }

    /// `shape` with the settings and the columns of `asked` in it.
    fn fitted(&mut self, asked: &Shape, mut shape: Shape) -> Result<Shape> {
        shape.absorb(asked).map_err(Error::invalid)?;
        for given in &asked.columns {
            let Some(column) = shape.columns.iter_mut().find(|it| it.name == given.name) else {
                shape.columns.push(given.clone());
                continue;
            };
            let (stored, written) =
                (decode_type(&column.data_type)?, decode_type(&given.data_type)?);
            let wider = if given.name == asked.id {
                (asked.ids == IdKind::Integer && stored != written).then_some(DataType::Int64)
            } else {
                let wider = widen(&stored, &written);
                if !reads_as(&written, wider.as_ref().unwrap_or(&stored)) {
                    self.doubtful.insert(given.name.clone());
                }
                wider
            };
            if let Some(wider) = wider {
                column.data_type = encode_type(&wider)?;
            }
        }
        check_shape(&shape).map(|()| shape)
    }
}

fn is_widening(from: &Column, to: &Column) -> bool {
    let types = decode_type(&from.data_type).ok().zip(decode_type(&to.data_type).ok());
    // A merge of branches can leave a struct with the same fields in another order.
    let holds =
        |from: &DataType, to| reads_as(from, to) || from.is_nested() && widen(to, from).is_none();
    from.id == to.id && types.as_ref().is_some_and(|(from, to)| holds(from, to))
}

fn changed(what: impl std::fmt::Display) -> Error {
    let message = format!("{what} after this write began, so nothing was written: write again");
    Error::new(ErrorKind::Conflict, message)
}
