//! How lanes are shared among dispatchers.

/// The other dispatchers that are at work.
#[derive(Debug, Clone, Copy, Default)]
pub struct Peers {
    pub(crate) count: usize,
    pub(crate) lanes: usize,
}

impl Peers {
    /// How many lanes each dispatcher would have if theirs and these were spread evenly.
    pub fn share(self, other_lanes: usize) -> usize {
        (self.lanes + other_lanes).div_ceil(self.count + 1)
    }
}
