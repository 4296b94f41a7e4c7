//! XML to and from JSON text. A member is an element, an array repeats its element, a member named `@x` is an
//! attribute, and `#text` is the text beside attributes.

use indexmap::IndexMap;
use quick_xml::Reader;
use quick_xml::escape::{escape, unescape};
use quick_xml::events::Event;

use super::json;

const MOST_DEPTH: usize = 128;

pub(crate) struct Writer {
    pub cdata: bool,
    /// An array under a long name repeats that name.
    pub most_bytes: usize,
}

impl Writer {
    pub fn write(&self, root: &str, value: &str) -> Result<String, String> {
        let mut out = String::with_capacity(2 * value.len());
        self.element(&mut out, root, value, 0).map(|()| out)
    }

    fn element(&self, out: &mut String, name: &str, value: &str, depth: usize) -> Result<(), String> {
        if out.len() > self.most_bytes || depth > MOST_DEPTH {
            return Err("the XML would be too large".to_owned());
        } else if value.starts_with('[') {
            return json::elements(value).try_for_each(|item| self.element(out, name, item, depth + 1));
        } else if value == "null" {
            return Ok(());
        }
        let members = || json::members(value).map(|(key, value)| (json::plain_text(key), value));
        out.extend(["<", checked_name(name)?]);
        for (key, value) in members() {
            if let Some(attribute) = key.strip_prefix('@') {
                out.extend([
                    " ",
                    checked_name(attribute)?,
                    "=\"",
                    &escape(checked_text(&json::plain_text(value))?),
                    "\"",
                ]);
            }
        }
        out.push('>');
        for (key, value) in members().filter(|(key, _)| !key.starts_with('@')) {
            if key == "#text" { self.text(out, value)? } else { self.element(out, &key, value, depth + 1)? }
        }
        if !value.starts_with('{') {
            self.text(out, value)?;
        }
        out.extend(["</", name, ">"]);
        Ok(())
    }

    fn text(&self, out: &mut String, value: &str) -> Result<(), String> {
        let text = json::plain_text(value);
        let text = checked_text(&text)?;
        // A parser reads a bare carriage return as a line feed, which would break a signature over the value.
        if self.cdata && value.starts_with('"') && !text.contains('\r') {
            out.extend(["<![CDATA[", &text.replace("]]>", "]]]]><![CDATA[>"), "]]>"]);
        } else {
            out.push_str(&escape(text).replace('\r', "&#13;"));
        }
        Ok(())
    }
}

pub(crate) fn checked_name(name: &str) -> Result<&str, String> {
    let fits = name.starts_with(|first: char| first.is_alphabetic() || first == '_')
        && name.chars().all(|character| character.is_alphanumeric() || "_-.:".contains(character));
    if fits { Ok(name) } else { Err(format!("`{:.60}` cannot be a name in XML", name.escape_debug().to_string())) }
}

fn checked_text(text: &str) -> Result<&str, String> {
    let is_barred =
        |character| matches!(character, '\0'..='\u{8}' | '\u{b}' | '\u{c}' | '\u{e}'..' ' | '\u{fffe}' | '\u{ffff}');
    if text.contains(is_barred) { Err("XML cannot carry a control character".to_owned()) } else { Ok(text) }
}

#[derive(Default)]
struct Open {
    children: IndexMap<String, Vec<String>>,
    text: String,
}

impl Open {
    fn into_json(self) -> String {
        if self.children.is_empty() {
            return json::quote(&self.text);
        }
        let members = self.children.into_iter().map(|(name, values)| match values.as_slice() {
            [only] => format!("{}:{only}", json::quote(&name)),
            _ => format!("{}:[{}]", json::quote(&name), values.join(",")),
        });
        format!("{{{}}}", members.collect::<Vec<_>>().join(","))
    }
}

/// What the root element holds, with every value a string. Attributes and namespace prefixes are dropped, and no
/// entity but XML's own is expanded.
pub(crate) fn read(xml: &str) -> Result<String, String> {
    let (mut reader, mut open) = (Reader::from_str(xml), Vec::<Open>::new());
    reader.config_mut().expand_empty_elements = true;
    loop {
        let event = reader.read_event().map_err(|error| error.to_string())?;
        let mut outside = String::new();
        let text = open.last_mut().map_or(&mut outside, |element| &mut element.text);
        match event {
            Event::Text(piece) => text.push_str(&piece.xml10_content()),
            Event::CData(piece) => text.push_str(&piece.xml10_content()),
            Event::GeneralRef(name) => {
                text.push_str(&unescape(&format!("&{};", &*name)).map_err(|error| error.to_string())?);
            }
            Event::Start(_) if open.len() > MOST_DEPTH => return Err("it is nested too deeply".to_owned()),
            Event::Start(_) => open.push(Open::default()),
            Event::End(end) => {
                let value = open.pop().unwrap_or_default().into_json();
                let Some(parent) = open.last_mut() else { return Ok(value) };
                parent.children.entry(end.local_name().as_ref().to_owned()).or_default().push(value);
            }
            Event::Eof => return Err("it has no whole element".to_owned()),
            _ => {}
        }
    }
}
