//! Figures, read from small running totals and the part of the journal not yet folded into them.

pub mod figures;
pub mod fold;
pub mod journal;
