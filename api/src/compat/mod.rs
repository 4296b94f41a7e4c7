//! Routes of QIWI's, QbitPay's and Svix's own APIs, so that programs written for those keep working.

pub mod qbitpay;
pub mod qiwi;
pub mod svix;
