//! The domain, providers, store and address guard of payhook.
