//! The part of payhook that leases, sends and records deliveries.
