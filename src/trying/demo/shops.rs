//! The demo's made-up merchants, and their payments.

use serde_json::{Value, json};

pub struct Shop {
    pub merchant_id: &'static str,
    pub provider: &'static str,
    pub health: Health,
    /// An event's type and data.
    pub event: fn(&Order) -> (&'static str, Value),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Health {
    Healthy,
    /// Gives this status and body to every third request.
    Flaky(u16, &'static str),
    Down,
}

impl Health {
    pub fn name(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Flaky(..) => "flaky",
            Self::Down => "down",
        }
    }
}

pub struct Order {
    pub number: u64,
    pub cents: u32,
    pub paid: bool,
}

impl Order {
    fn amount(&self) -> f64 {
        f64::from(self.cents) / 100.0
    }

    fn amount_text(&self) -> String {
        format!("{:.2}", self.amount())
    }
}

pub const SHOPS: [Shop; 5] = [
    Shop { merchant_id: "tea-house", provider: "qbitpay", health: Health::Flaky(503, "try later"), event: qbitpay },
    Shop { merchant_id: "coffee-cart", provider: "sbtcpay", health: Health::Healthy, event: sbtcpay },
    Shop { merchant_id: "book-shop", provider: "qiwi", health: Health::Healthy, event: qiwi },
    Shop { merchant_id: "game-store", provider: "cpay", health: Health::Flaky(200, "fail"), event: cpay },
    Shop { merchant_id: "gift-cards", provider: "bidali", health: Health::Down, event: bidali },
];

fn sbtcpay(order: &Order) -> (&'static str, Value) {
    let (event_type, status) =
        if order.paid { ("payment.succeeded", "succeeded") } else { ("payment.failed", "failed") };
    let id = format!("pi_{}", order.number);
    (event_type, json!({"id": id, "object": "payment_intent", "amount": order.amount(), "status": status}))
}

fn qbitpay(order: &Order) -> (&'static str, Value) {
    let data = json!({
        "id": format!("ch_{}", order.number), "object": "charge", "paid": order.paid, "amount": order.cents,
        "currency": "CNY", "paymentMethod": {"type": "Alipay", "typeLabel": {"en": "Alipay", "zh": "支付宝"}},
    });
    (if order.paid { "charge.succeeded" } else { "charge.failed" }, data)
}

fn qiwi(order: &Order) -> (&'static str, Value) {
    let data = json!({
        "txnId": order.number.to_string(), "type": "IN", "status": if order.paid { "SUCCESS" } else { "ERROR" },
        "account": "+70000000000", "comment": "Оплата заказа", "sum": {"amount": order.amount(), "currency": 643},
    });
    ("payment.incoming", data)
}

fn cpay(order: &Order) -> (&'static str, Value) {
    let (event_type, status) = if order.paid { ("order.paid", 14) } else { ("order.failed", 15) };
    let id = order.number.to_string();
    (event_type, json!({"orderId": id, "orderStatus": status, "orderAmount": order.amount_text(), "currency": "USD"}))
}

fn bidali(order: &Order) -> (&'static str, Value) {
    let (event_type, code) = if order.paid { ("charge.success", 300) } else { ("charge.failed", 400) };
    let id = order.number.to_string();
    (event_type, json!({"id": id, "amount": order.amount_text(), "currency": "USD", "statusCode": code}))
}
