//! The state of the installation as a whole.

use super::handle::Store;
use crate::domain::finding::{self, Finding};
use crate::domain::overview::Overview;
use crate::store::queue::leases;
use crate::store::sql::Result;
use crate::store::stats::figures;

impl Store {
    pub async fn overview(&self) -> Result<Overview> {
        figures::overview(&self.db, self.clock.now(), self.clock.lease_now()).await
    }

    pub async fn findings(&self) -> Result<Vec<Finding>> {
        let (overview, troubles) = (self.overview().await?, leases::troubles(&self.db, self.clock.lease_now()).await?);
        Ok(finding::of_sending(&overview, &troubles))
    }
}
