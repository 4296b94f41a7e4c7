//! A file's templates, compiled: every value is a node, made from nodes before it. One that is written twice is one
//! node, and is worked out once for each request.

use std::ops::{BitOr, Index};

use super::facts::Fact;
use super::fields::{FieldList, FormArrays, ListedFields};
use super::functions::Function;
use super::signing::Signer;
use super::value::Value;

/// A node's place in its graph.
pub(super) type Id = usize;

/// The comments list the inputs.
#[derive(Debug)]
pub(super) enum Node {
    Constant(Value<'static>),
    Fact(Fact),
    Data,
    Secret,
    /// The secret as decoded.
    SecretKey,
    /// One of the webhook's `values`, with its default.
    Setting(String, Option<String>),
    /// Of the private key that this signer signs with.
    KeyId(Signer),
    PublicKey(Signer),
    RegisteredUrl,
    /// The field that a list is at.
    FieldName,
    FieldValue,
    /// The JSON to look in.
    Path(String),
    /// The value, then the arguments.
    Call(&'static Function),
    /// The pieces.
    Text,
    /// The pieces, each in its place.
    Json(Vec<Slot>),
    /// The document.
    Announced(ListedFields),
    /// The document; with `inserts`, then a value for each path. Without, the paths are removed.
    Changed {
        paths: Vec<(String, String)>,
        inserts: bool,
    },
    /// What is sent, which a receiver has in hand: the body, or the URL.
    Sent,
    /// The URL, then a value for each name.
    Query(Vec<String>),
    /// The URL, then a form to add to its query.
    WithForm,
    /// The document. Leaves the named field out.
    SortedFields(Option<String>, FormArrays),
    /// The document, whose inner values each become a field.
    FormFields(FormArrays),
    /// The document.
    ListedFields(ListedFields),
    /// The object, the template for each field, then the added fields.
    List(Box<FieldList>),
    /// The text, then the key if it is a shared one.
    Signature(Signer),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Slot {
    Syntax,
    Value,
    InString,
    /// An object's members, among others.
    Spread,
}

/// What a node is made from.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Needs(u8);

impl Needs {
    pub const NOTHING: Needs = Needs(0);
    pub const DATA: Needs = Needs(1);
    pub const URL: Needs = Needs(2);
    /// Other than through a signature, as is the next.
    pub const SECRET: Needs = Needs(4);
    pub const SEALED_VALUE: Needs = Needs(8);
    pub const SIGNATURE: Needs = Needs(16);
    pub const FIELD: Needs = Needs(32);
    /// What is never shown.
    pub const HIDDEN: Needs = Needs(Needs::SECRET.0 | Needs::SEALED_VALUE.0);

    pub fn has(self, any: Needs) -> bool {
        self.0 & any.0 != 0
    }

    pub fn without(self, these: Needs) -> Needs {
        Needs(self.0 & !these.0)
    }
}

impl BitOr for Needs {
    type Output = Needs;

    fn bitor(self, other: Needs) -> Needs {
        Needs(self.0 | other.0)
    }
}

#[derive(Debug)]
pub(super) struct Entry {
    pub node: Node,
    pub inputs: Vec<Id>,
    /// What messages call it.
    pub source: String,
    /// The key of the file that first has it.
    pub key: String,
    pub needs: Needs,
    pub is_bytes: bool,
    pub depth: usize,
}

#[derive(Debug, Default)]
pub(super) struct Graph(pub Vec<Entry>);

impl Index<Id> for Graph {
    type Output = Entry;

    fn index(&self, id: Id) -> &Entry {
        &self.0[id]
    }
}

impl Graph {
    /// `roots` and all that they are made from, in order, without going into the nodes that `stops`.
    pub fn reached(&self, roots: impl IntoIterator<Item = Id>, stops: impl Fn(&Node) -> bool) -> Vec<Id> {
        let mut is_reached = vec![false; self.0.len()];
        roots.into_iter().for_each(|root| is_reached[root] = true);
        for (id, entry) in self.0.iter().enumerate().rev() {
            if is_reached[id] && !stops(&entry.node) {
                entry.inputs.iter().for_each(|input| is_reached[*input] = true);
            }
        }
        (0..self.0.len()).filter(|id| is_reached[*id]).collect()
    }

    pub fn literal(&self, id: Id) -> Option<&str> {
        if let Node::Constant(Value::Text(text)) = &self[id].node { Some(text) } else { None }
    }

    pub fn signer(&self, id: Id) -> Option<&Signer> {
        if let Node::Signature(signer) = &self[id].node { Some(signer) } else { None }
    }
}

/// The nodes that make a request.
#[derive(Debug, Default)]
pub(super) struct Plan {
    pub graph: Graph,
    /// The body's template, and the JSON that it comes to before the signature is put in.
    pub template: Id,
    pub draft: Id,
    pub body: Id,
    /// Its template, and that encoded.
    pub empty_body: Option<(Id, Id)>,
    /// Each path as its object and its name.
    pub inserts: Vec<((String, String), Id)>,
    pub headers: Vec<(http::HeaderName, Id)>,
    pub query: Vec<(String, Id)>,
    /// With all of `query` or a GET's form, if there is any.
    pub full_url: Option<Id>,
    /// The first is the one that is shown.
    pub signatures: Vec<Id>,
    /// What only the keys give, and has to be kept to show the request again.
    pub kept: Vec<Id>,
    pub answer: Option<Id>,
}

impl Plan {
    /// The placeholders of the templates that are sent.
    pub fn sent_placeholders(&self) -> Vec<Id> {
        let is_template = |node: &Node| matches!(node, Node::Text | Node::Json(_));
        let roots = self.headers.iter().map(|(_, id)| *id).chain(self.query.iter().map(|(_, id)| *id));
        let roots = roots.chain(self.inserts.iter().map(|(_, id)| *id)).chain([self.template]);
        let mut sent = self.graph.reached(roots, |node| !is_template(node));
        sent.retain(|id| !is_template(&self.graph[*id].node));
        sent
    }

    pub fn signed_text(&self) -> Option<Id> {
        self.signatures.first().map(|signature| self.graph[*signature].inputs[0])
    }
}
