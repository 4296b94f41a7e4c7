//! Turns a file into the plan of its requests. This is where a placeholder's name gets its meaning.

use std::collections::HashMap;

use http::HeaderName;

use super::builder::{Builder, Nodes, advice, wrong};
use super::digests::DigestFormat;
use super::error::{Fault, MAX_LISTED_FIELDS, require};
use super::facts::FACTS;
use super::fields::{FieldList, FormArrays, ListedFields};
use super::file::{DataForm, Encoding, Method, Protocol, SignatureRule};
use super::graph::{Id, Needs, Node, Plan};
use super::signing::{Algorithm, Signer};
use super::syntax;
use crate::base::json;

const MOST_NESTED_NAMES: usize = 16;

const NAMES: [&str; 17] = [
    "data",
    "body",
    "unsigned_body",
    "document",
    "url",
    "secret",
    "secret_key",
    "signature",
    "key_id",
    "public_key",
    "sorted_fields",
    "listed_fields",
    "values",
    "fields",
    "signatures",
    "name",
    "value",
];

/// A file may have defined these for itself before they were placeholders, and then keeps its own.
const DEFINABLE: [&str; 5] = ["merchant_id", "public_key", "api_version", "on_behalf_of", "ordering_key"];

fn is_redefined(file: &Protocol, name: &str) -> bool {
    DEFINABLE.contains(&name) && file.define.contains_key(name)
}

/// Every name that a placeholder can begin with.
pub(super) fn names(file: &Protocol) -> Vec<&str> {
    let own = FACTS.iter().map(|(name, _)| *name).chain(NAMES).filter(|name| !is_redefined(file, name));
    own.chain(file.define.keys().map(String::as_str)).collect()
}

struct Compiler<'a> {
    provider: &'a str,
    file: &'a Protocol,
    nodes: Nodes,
    plan: Plan,
    named: HashMap<String, Id>,
    /// The names that are being compiled, each for the one before.
    pending: Vec<String>,
    body_sample: String,
}

pub(super) fn compile(provider: &str, file: &Protocol) -> Result<Plan, Fault> {
    let (nodes, plan, named, pending, body_sample) = Default::default();
    let mut compiler = Compiler { provider, file, nodes, plan, named, pending, body_sample };
    compiler.request()?;
    let Compiler { nodes, mut plan, named, .. } = compiler;
    plan.graph = nodes.graph;
    let sent = [plan.body].into_iter().chain(plan.full_url).chain(plan.headers.iter().map(|(_, value)| *value));
    let used = plan.graph.reached(sent.chain(plan.answer), |_| false);
    let is_used = |name: &str| named.get(name).is_some_and(|id| used.contains(id));
    for (key, rule) in file.signature_rules() {
        let cause =
            format!("goes nowhere; put ${{{key}}} in [headers], [query] or [insert], or name a `field` of the body");
        require(is_used(&key), &key, &cause)?;
        let cause = "is not used; put ${listed_fields} in signature.text";
        require(
            rule.listed_fields.is_none() || (key == "signature" && is_used("listed_fields")),
            &format!("{key}.listed_fields"),
            cause,
        )?;
        plan.signatures.extend(named.get(&key));
    }
    let declared = file.fields.keys().map(|name| format!("fields.{name}"));
    for key in declared.chain(file.values.keys().map(|name| format!("values.{name}"))) {
        require(is_used(&key), &key, &format!("is not used; put ${{{key}}} in a template"))?;
    }
    for name in file.define.keys() {
        let is_free = names(file).iter().filter(|other| *other == name).count() == 1;
        require(is_free, &format!("define.{name}"), "is the name of a placeholder already")?;
        require(is_used(name), &format!("define.{name}"), &format!("is not used; put ${{{name}}} in a template"))?;
    }
    let needs_keys = |node: &Node| matches!(node, Node::Signature(_) | Node::KeyId(_) | Node::PublicKey(_));
    plan.kept = plan.graph.reached([plan.body].into_iter().chain(plan.full_url).chain(plan.signed_text()), needs_keys);
    plan.kept.retain(|id| needs_keys(&plan.graph[*id].node));
    Ok(plan)
}

impl Builder for Compiler<'_> {
    fn nodes(&mut self) -> &mut Nodes {
        &mut self.nodes
    }

    fn name(&mut self, key: &str, name: &str) -> Result<Id, Fault> {
        if let Some(id) = self.named.get(name) {
            return Ok(*id);
        }
        if let Some(start) = self.pending.iter().position(|pending| pending == name) {
            let circle = &self.pending[start..];
            let is_signed_body =
                circle.iter().any(|name| name == "body") && circle.iter().any(|name| name.starts_with("signature"));
            let cause =
                "cannot hold ${body} when the signature goes into the body; use ${unsigned_body}, or a list of fields";
            require(!is_signed_body, key, cause)?;
            return Err(wrong(key, format!("`{name}` is made from itself: {}, {name}", circle.join(", "))));
        }
        require(self.pending.len() < MOST_NESTED_NAMES, key, "is built from too many parts")?;
        self.pending.push(name.to_owned());
        let id = self.resolve(key, name)?;
        self.pending.pop();
        self.named.insert(name.to_owned(), id);
        Ok(id)
    }
}

impl<'a> Compiler<'a> {
    fn request(&mut self) -> Result<(), Fault> {
        let file = self.file;
        self.plan.body = self.name("body", "body")?;
        self.check_outside_list("body", self.plan.body)?;
        if let Some(source) = &file.test.empty_body {
            let (document, _) = self.json_template("test.empty_body", source)?;
            self.plan.empty_body = Some((document, self.encoded(document)?));
        }
        for (name, source) in file.all_headers()? {
            let key = format!("headers.{name}");
            let header = HeaderName::try_from(name).map_err(|_| Fault::new(&key, "is not a valid header name"))?;
            let value = self.sendable(&key, source, true)?;
            self.plan.headers.push((header, value));
        }
        for (name, source) in &file.query {
            let value = self.sendable(&format!("query.{name}"), source, false)?;
            self.plan.query.push((name.clone(), value));
        }
        if !file.query.is_empty() {
            self.plan.full_url = Some(self.url_with(self.plan.query.clone())?);
        } else if file.method == Method::Get {
            let inputs = vec![self.url_with(Vec::new())?, self.plan.body];
            self.plan.full_url = Some(self.add("body", "url", Node::WithForm, inputs)?);
        }
        // One that is no template is the very text to expect, and `warnings` speaks of it.
        let answer = file.success.body.as_deref().filter(|body| body.contains("${"));
        self.plan.answer = answer.and_then(|body| self.sendable("success.body", body, false).ok());
        Ok(())
    }

    fn check_outside_list(&self, key: &str, id: Id) -> Result<(), Fault> {
        let cause = "holds ${name} or ${value}, which belong in the `each` of a list of fields";
        require(!self.nodes.graph[id].needs.has(Needs::FIELD), key, cause)
    }

    /// A template whose result goes into the request as it is.
    fn sendable(&mut self, key: &str, source: &str, is_ascii: bool) -> Result<Id, Fault> {
        let id = self.template(key, source, is_ascii)?;
        require(!self.nodes.graph[id].is_bytes, key, "gives bytes; add `| hex` or `| base64`")?;
        self.check_outside_list(key, id).map(|()| id)
    }

    fn resolve(&mut self, key: &str, name: &str) -> Result<Id, Fault> {
        let (file, (root, rest)) = (self.file, name.split_once('.').unwrap_or((name, "")));
        let leaf = |compiler: &mut Self, node, needs| compiler.add_needing(key, name, node, Vec::new(), needs);
        let undeclared = |table: &str| wrong(key, format!("it holds ${{{name}}}, so add [{table}]"));
        match (root, rest) {
            _ if is_redefined(file, name) => self.template(&format!("define.{name}"), &file.define[name], false),
            ("data", "") => leaf(self, Node::Data, Needs::DATA),
            ("secret", "") => leaf(self, Node::Secret, Needs::SECRET),
            ("secret_key", "") => leaf(self, Node::SecretKey, Needs::SECRET),
            ("name", "") => leaf(self, Node::FieldName, Needs::FIELD),
            ("value", "") => leaf(self, Node::FieldValue, Needs::FIELD),
            ("key_id" | "public_key", "") => {
                let private = file.signature_rules().find(|(_, rule)| matches!(rule.algorithm, Algorithm::Private(_)));
                let (_, rule) =
                    private.ok_or_else(|| wrong(key, format!("${{{name}}} needs a signature by a private key")))?;
                let node = if name == "key_id" { Node::KeyId } else { Node::PublicKey };
                leaf(self, node(self.signer(rule)), Needs::NOTHING)
            }
            ("values", _) => {
                let rule = file.values.get(rest).ok_or_else(|| undeclared(name))?;
                let needs = if rule.public { Needs::NOTHING } else { Needs::SEALED_VALUE };
                leaf(self, Node::Setting(rest.to_owned(), rule.default.clone()), needs)
            }
            ("fields", _) => self.list(name, file.fields.get(rest).ok_or_else(|| undeclared(name))?),
            ("signature" | "signatures", _) => {
                let (_, rule) =
                    file.signature_rules().find(|(known, _)| known == name).ok_or_else(|| undeclared(name))?;
                self.signature(name, rule)
            }
            ("body", "") => self.body(),
            ("<draft>", "") => self.draft(),
            ("document", "") => {
                let (draft, paths) = (self.name(key, "<draft>")?, self.inserts().into_iter().map(|(path, ..)| path));
                self.add(key, name, Node::Changed { paths: paths.collect(), inserts: false }, vec![draft])
            }
            ("unsigned_body", "") => self.name(key, "document").and_then(|document| self.encoded(document)),
            ("sorted_fields", "") => {
                let (draft, field) =
                    (self.name(key, "<draft>")?, file.signature.as_ref().and_then(|rule| rule.field.clone()));
                self.add(key, name, Node::SortedFields(field, file.form_arrays), vec![draft])
            }
            ("listed_fields", "") => {
                let listed = self.listed_fields().ok_or_else(|| undeclared("signature.listed_fields"))?;
                let draft = self.name(key, "<draft>")?;
                self.add(key, name, Node::ListedFields(listed.clone()), vec![draft])
            }
            ("url", "") => {
                let mut unsigned = Vec::new();
                for (name, source) in
                    file.query.iter().filter(|(_, source)| !self.holds_signature(source, 0)).collect::<Vec<_>>()
                {
                    unsigned.push((name.clone(), self.sendable(&format!("query.{name}"), source, false)?));
                }
                let url = self.url_with(unsigned)?;
                self.add(key, name, Node::Sent, vec![url])
            }
            ("url", part) => {
                let inputs = vec![self.name(key, "url")?, self.literal(key, part)?];
                self.call(key, name, "url_part", inputs)
            }
            (_, "") if !name.ends_with('.') => {
                match (FACTS.iter().find(|(known, _)| *known == name), file.define.get(name)) {
                    (Some(fact), _) => leaf(self, Node::Fact(*fact), Needs::NOTHING),
                    (None, Some(source)) => self.template(&format!("define.{name}"), source, false),
                    (None, None) => {
                        Err(wrong(key, format!("`${{{name}}}` is not a placeholder; {}", advice(name, &names(file)))))
                    }
                }
            }
            (_, path) => {
                require(!path.split('.').any(str::is_empty), key, &format!("is wrong: `{name}` is not a dotted path"))?;
                let whole = self.name(key, root)?;
                self.add(key, name, Node::Path(path.to_owned()), vec![whole])
            }
        }
    }

    /// Asked before the signature is compiled, which may be made from the URL that it is then added to.
    fn holds_signature(&self, source: &str, depth: usize) -> bool {
        fn any_name(expression: &syntax::Expression<'_>, is: &impl Fn(&str) -> bool) -> bool {
            let mut arguments = expression.calls.iter().flat_map(|(_, arguments)| arguments);
            matches!(expression.start, syntax::Term::Name(name) if is(name))
                || arguments.any(|inner| any_name(inner, is))
        }
        let is_signature = |name: &str| match self.file.define.get(name) {
            Some(source) => depth < 3 && self.holds_signature(source, depth + 1),
            None => name.starts_with("signature"),
        };
        let mut pieces = syntax::pieces(source).unwrap_or_default().into_iter();
        pieces.any(
            |piece| matches!(piece, syntax::Piece::Placeholder(expression) if any_name(&expression, &is_signature)),
        )
    }

    fn url_with(&mut self, additions: Vec<(String, Id)>) -> Result<Id, Fault> {
        let registered = self.add_needing("query", "url", Node::RegisteredUrl, Vec::new(), Needs::URL)?;
        let (names, values): (Vec<String>, Vec<Id>) = additions.into_iter().unzip();
        self.add("query", "url", Node::Query(names), [vec![registered], values].concat())
    }

    fn listed_fields(&self) -> Option<&'a ListedFields> {
        self.file.signature.as_ref()?.listed_fields.as_ref()
    }

    fn draft(&mut self) -> Result<Id, Fault> {
        let file = self.file;
        if file.encoding == Encoding::Text {
            self.plan.template = self.sendable("body", &file.body, false)?;
        } else {
            (self.plan.template, self.body_sample) = self.json_template("body", &file.body)?;
        }
        require(
            file.data == DataForm::AsPublished || json::javascript_form(&self.body_sample) == self.body_sample,
            "body",
            "must be written as JavaScript would when data = \"javascript\": no 1.0, needless escape or repeated key",
        )?;
        let mut draft = self.plan.template;
        if file.form_arrays != FormArrays::Json {
            // Before anything is signed, so that a list of fields has those that are sent.
            draft = self.add("form_arrays", "body", Node::FormFields(file.form_arrays), vec![draft])?;
        }
        let Some(listed) = self.listed_fields() else { return Ok(draft) };
        require(
            (1..=MAX_LISTED_FIELDS).contains(&listed.paths.len())
                && listed.paths.iter().all(|path| !path.is_empty() && !path.contains(',')),
            "signature.listed_fields.paths",
            &format!("must list 1 to {MAX_LISTED_FIELDS} dotted paths, one to a string"),
        )?;
        require(
            json::lookup(&self.body_sample, &listed.within).is_some_and(|found| found.starts_with('{')),
            "signature.listed_fields.within",
            "must be the path of an object in the body",
        )?;
        self.add("body", "body", Node::Announced(listed.clone()), vec![draft])
    }

    /// Each with its object's path and its name, its key in the file, and its template.
    fn inserts(&self) -> Vec<((String, String), String, String)> {
        let fields = self.file.signature_rules().filter_map(|(key, rule)| {
            Some(((String::new(), rule.field.clone()?), format!("{key}.field"), format!("${{{key}}}")))
        });
        let others = self.file.insert.iter().map(|(path, source)| {
            let (object, name) = path.rsplit_once('.').unwrap_or(("", path));
            ((object.to_owned(), name.to_owned()), format!("insert.{path}"), source.clone())
        });
        fields.chain(others).collect()
    }

    fn body(&mut self) -> Result<Id, Fault> {
        let mut document = self.name("body", "<draft>")?;
        self.plan.draft = document;
        for (path, key, source) in self.inserts() {
            let value = self.sendable(&key, &source, false)?;
            let value = self.as_member(
                &key,
                source.strip_prefix("${").unwrap_or_default().trim_end_matches('}').trim(),
                value,
            )?;
            self.plan.inserts.push((path, value));
        }
        if !self.plan.inserts.is_empty() {
            let (paths, values): (Vec<_>, Vec<Id>) = self.plan.inserts.iter().cloned().unzip();
            document = self.add(
                "insert",
                "insert",
                Node::Changed { paths, inserts: true },
                [vec![document], values].concat(),
            )?;
        }
        let encoded = self.encoded(document)?;
        self.add("body", "body", Node::Sent, vec![encoded])
    }

    fn encoded(&mut self, mut document: Id) -> Result<Id, Fault> {
        let file = self.file;
        if let Some(style) = &file.json_style {
            let source = format!("document | {style}");
            let expression = syntax::expression(&source).map_err(|cause| wrong("json_style", cause))?;
            document = self.pipe("json_style", document, &expression)?;
        }
        let (function, arguments) = match file.encoding {
            Encoding::Json | Encoding::Text => return Ok(document),
            Encoding::Form => ("form", [file.form_field.as_deref(), None]),
            Encoding::Xml => ("xml", [file.xml_root.as_deref(), file.xml_cdata.then_some("true")]),
        };
        let mut inputs = vec![document];
        for argument in arguments.into_iter().flatten() {
            inputs.push(self.literal("encoding", argument)?);
        }
        self.call("encoding", "body", function, inputs)
    }

    fn list(&mut self, table: &str, list: &FieldList) -> Result<Id, Fault> {
        let from = self.template(&format!("{table}.from"), list.from.as_deref().unwrap_or("${document}"), false)?;
        let is_object = self.nodes.graph.literal(from).is_none();
        require(is_object, &format!("{table}.from"), "must be a placeholder, such as \"${data}\"")?;
        let mut inputs = vec![
            from,
            self.template(&format!("{table}.each"), list.each.as_deref().unwrap_or("${name}=${value}"), false)?,
        ];
        for (name, source) in &list.add {
            inputs.push(self.sendable(&format!("{table}.add.{name}"), source, false)?);
        }
        self.check_outside_list(&format!("{table}.from"), from)?;
        let mut list = Box::new(list.clone());
        list.arrays = self.file.form_arrays;
        self.add(table, table, Node::List(list), inputs)
    }

    fn signer(&self, rule: &SignatureRule) -> Signer {
        Signer {
            algorithm: rule.algorithm,
            digest: if rule.claims.is_some() { DigestFormat::Base64url } else { rule.digest.unwrap_or_default() },
            prefix: rule.prefix.clone(),
            separator: rule.separator.clone(),
            signing_key: rule.signing_key.as_deref().unwrap_or(self.provider).to_owned(),
            is_jwt: rule.claims.is_some(),
        }
    }

    fn signature(&mut self, table: &str, rule: &SignatureRule) -> Result<Id, Fault> {
        let (text_key, key_key) = (format!("{table}.text"), format!("{table}.key"));
        let mut inputs = vec![match &rule.claims {
            Some(claims) => self.json_template(&format!("{table}.claims"), claims)?.0,
            None => self.template(&text_key, rule.text.as_deref().unwrap_or_default(), true)?,
        }];
        if let Algorithm::Hmac(_) = rule.algorithm {
            inputs.push(self.template(&key_key, rule.key.as_deref().unwrap_or("${secret_key}"), false)?);
        }
        let is_hidden = |id: &Id| self.nodes.graph[*id].needs.has(Needs::HIDDEN);
        require(
            inputs.iter().any(is_hidden) || matches!(rule.algorithm, Algorithm::Private(_)),
            if rule.key.is_some() { &key_key } else { &text_key },
            "must hold ${secret}, or anyone could forge the signature; an HMAC has it as its key",
        )?;
        let id = self.add_needing(table, table, Node::Signature(self.signer(rule)), inputs, Needs::SIGNATURE)?;
        self.check_outside_list(table, id).map(|()| id)
    }
}
