//! Routes of QIWI's and QbitPay's own APIs, so that their merchants' set-up scripts keep working.

pub mod qbitpay;
pub mod qiwi;
