//! The REST API and dashboard of payhook.
