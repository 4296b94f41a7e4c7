//! JSON text for many look-ups: each object or array is scanned once, when it is first looked into.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::collections::HashMap;

use super::scan::{elements, members};
use super::string::plain_text;

pub(crate) struct Node<'a> {
    pub text: &'a str,
    inside: OnceCell<Box<Inside<'a>>>,
}

struct Inside<'a> {
    members: HashMap<Cow<'a, str>, Node<'a>>,
    elements: Vec<Node<'a>>,
}

impl<'a> Node<'a> {
    pub fn new(text: &'a str) -> Node<'a> {
        Node { text, inside: OnceCell::new() }
    }

    fn inside(&self) -> Option<&Inside<'a>> {
        let scan = || Inside {
            members: members(self.text).map(|(key, value)| (plain_text(key), Node::new(value))).collect(),
            elements: elements(self.text).map(Node::new).collect(),
        };
        self.text.starts_with(['{', '[']).then(|| &**self.inside.get_or_init(|| Box::new(scan())))
    }

    /// An object's member, of repeated ones the last; or an array's element, by its number.
    pub fn child(&self, name: &str) -> Option<&Node<'a>> {
        let inside = self.inside()?;
        inside.members.get(name).or_else(|| inside.elements.get(name.parse::<usize>().ok()?))
    }

    /// An array's elements, or an object's values in no order.
    pub fn children(&self) -> impl Iterator<Item = &Node<'a>> {
        self.inside().into_iter().flat_map(|inside| inside.elements.iter().chain(inside.members.values()))
    }
}
