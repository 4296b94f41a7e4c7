//! Loads the built-in provider files and the operator's.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use indexmap::IndexMap;
use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer};

use super::compile::compile;
use super::definition::Provider;
use super::error::Fault;
use super::file::{Protocol, is_name};
use super::graph::{Id, Needs, Node, Plan};
use super::warnings;
use crate::base::text;

macro_rules! embed {
    ($folder:literal: $($name:literal),*) => { [$(($name, include_str!(concat!("../../", $folder, "/", $name, ".toml")))),*] };
}

const BUILT_IN: [(&str, &str); 11] = embed!(
    "providers":
    "sbtcpay",
    "sbtcpay-bare",
    "qbitpay",
    "qbitpay-hmac",
    "qiwi",
    "cpay",
    "bidali",
    "standard",
    "stripe",
    "github",
    "svix"
);

/// What `extends` gives for these, so that what is added to a built-in provider changes no operator's requests.
const BASES: [(&str, &str); 2] = embed!("providers/bases": "stripe", "github");

/// An operator may have had a file of this name before it was built in. That file replaces it.
const REPLACEABLE: &str = "svix";

/// A provider file that stops the start.
#[derive(Debug, thiserror::Error)]
pub struct ProviderFileError {
    file: PathBuf,
    line: Option<usize>,
    cause: String,
}

impl fmt::Display for ProviderFileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}, line {line}: {}", self.file.display(), self.cause),
            None => write!(f, "{}: {}", self.file.display(), self.cause),
        }
    }
}

impl ProviderFileError {
    fn whole(file: &Path, cause: impl fmt::Display) -> Self {
        Self { file: file.to_owned(), line: None, cause: cause.to_string() }
    }
}

/// Every provider that this process can speak.
#[derive(Debug, Clone)]
pub struct Providers {
    by_name: IndexMap<String, Arc<Provider>>,
}

impl Providers {
    /// The built-in providers, then one for each `NAME.toml` in `dir`.
    pub fn load(dir: Option<&Path>) -> Result<Providers, ProviderFileError> {
        let mut providers = Providers { by_name: IndexMap::new() };
        for (name, source) in BUILT_IN {
            let file = PathBuf::from(format!("{name}.toml"));
            let base =
                BASES.iter().find(|(base, _)| *base == name).map(|(_, source)| read(&file, source).map(Box::new));
            providers
                .by_name
                .insert(name.to_owned(), Provider { base: base.transpose()?, ..read(&file, source)? }.into());
        }
        for file in dir.map(provider_files).transpose()?.unwrap_or_default() {
            providers.add(&file, &source_of(&file)?)?;
        }
        Ok(providers)
    }

    /// The files that `load` takes from a folder.
    pub fn files_in(dir: &Path) -> Result<Vec<PathBuf>, ProviderFileError> {
        provider_files(dir)
    }

    pub fn get(&self, name: &str) -> Option<&Arc<Provider>> {
        self.by_name.get(name)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Provider>> {
        self.by_name.values()
    }

    pub(super) fn add(&mut self, file: &Path, source: &str) -> Result<(), ProviderFileError> {
        let provider = read(file, source)?;
        if self.by_name.contains_key(&provider.name) && provider.name != REPLACEABLE {
            let cause = format!("there is already a provider named `{}`; rename the file", provider.name);
            return Err(ProviderFileError::whole(file, cause));
        }
        self.by_name.insert(provider.name.clone(), Arc::new(provider));
        Ok(())
    }
}

fn source_of(file: &Path) -> Result<String, ProviderFileError> {
    let bytes = std::fs::read(file).map_err(|error| ProviderFileError::whole(file, error))?;
    // A line break inside a signed text must not depend on where the file was saved.
    Ok(text::decode(&bytes).map_err(|error| ProviderFileError::whole(file, error))?.replace("\r\n", "\n"))
}

fn read(file: &Path, source: &str) -> Result<Provider, ProviderFileError> {
    let name = file.file_stem().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    if !is_name(&name) {
        let cause = "the file's name is the provider's, so it must be 1 to 64 ASCII letters, digits, - and _";
        return Err(ProviderFileError::whole(file, cause));
    }
    parse(&name, source).map_err(|Misread { offset, cause }| {
        let line = 1 + source.bytes().take(offset).filter(|byte| *byte == b'\n').count();
        ProviderFileError { file: file.to_owned(), line: Some(line), cause }
    })
}

#[cfg(feature = "fuzzing")]
impl Provider {
    pub fn from_text(source: &str) -> Option<Provider> {
        parse("fuzzed", source).ok()
    }
}

/// Hidden files are left out: editors and Kubernetes volumes put their own beside the real ones.
fn provider_files(dir: &Path) -> Result<Vec<PathBuf>, ProviderFileError> {
    let unreadable = |error| ProviderFileError::whole(dir, format!("cannot read the providers folder: {error}"));
    let mut files = Vec::new();
    for entry in std::fs::read_dir(dir).map_err(unreadable)? {
        let entry = entry.map_err(unreadable)?;
        let name = entry.file_name().to_string_lossy().to_ascii_lowercase();
        if name.ends_with(".toml.txt") {
            return Err(ProviderFileError::whole(&entry.path(), "a provider file ends in .toml; remove the .txt"));
        }
        if name.ends_with(".toml") && !name.starts_with('.') {
            files.push(entry.path());
        }
    }
    files.sort();
    Ok(files)
}

struct Misread {
    offset: usize,
    cause: String,
}

impl From<toml::de::Error> for Misread {
    fn from(error: toml::de::Error) -> Self {
        Self { offset: error.span().map_or(0, |span| span.start), cause: error.message().to_owned() }
    }
}

fn parse(name: &str, source: &str) -> Result<Provider, Misread> {
    let own = DeTable::parse(source)?;
    let protocol = Protocol::deserialize(Deserializer::from(with_inherited(own.clone())?))?;
    Provider::checked(name, protocol).map_err(|fault| Misread {
        offset: offset_of(own.get_ref(), &fault.key).unwrap_or(0),
        cause: format!("`{}` {}", fault.key, fault.cause),
    })
}

/// Fills in what the file leaves out from the built-in provider that it `extends`.
fn with_inherited(mut file: Spanned<DeTable<'_>>) -> Result<Spanned<DeTable<'_>>, Misread> {
    let Some(extends) = file.get_mut().remove("extends") else { return Ok(file) };
    let (_, source) =
        BASES.iter().chain(&BUILT_IN).find(|(name, _)| Some(*name) == extends.get_ref().as_str()).ok_or_else(|| {
            let names = BUILT_IN.map(|(name, _)| name).join(", ");
            Misread { offset: extends.span().start, cause: format!("`extends` must name a built-in provider: {names}") }
        })?;
    inherit(file.get_mut(), with_inherited(DeTable::parse(source)?)?.into_inner());
    Ok(file)
}

fn inherit<'a>(own: &mut DeTable<'a>, parent: DeTable<'a>) {
    for (key, inherited) in parent {
        let Some(value) = own.get_mut(key.get_ref().as_ref()) else {
            own.insert(key, inherited);
            continue;
        };
        // Headers are replaced as a whole, or a file could never rename one.
        if let (DeValue::Table(own), DeValue::Table(parent)) = (value.get_mut(), inherited.into_inner())
            && key.get_ref() != "headers"
        {
            inherit(own, parent);
        }
    }
}

/// Where a dotted key stands, or else the nearest table around it.
fn offset_of(table: &DeTable<'_>, key: &str) -> Option<usize> {
    let (first, rest) = key.split_once('.').filter(|_| !table.contains_key(key)).unwrap_or((key, ""));
    let (key, value) = table.get_key_value(first)?;
    value.get_ref().as_table().and_then(|inner| offset_of(inner, rest)).or(Some(key.span().start))
}

impl Provider {
    /// Loads one file by itself.
    pub fn from_file(file: &Path) -> Result<Provider, ProviderFileError> {
        read(file, &source_of(file)?)
    }

    fn checked(name: &str, protocol: Protocol) -> Result<Provider, Fault> {
        protocol.check()?;
        let (plan, usual_answer) = (compile(name, &protocol)?, protocol.success.usual_answer());
        let (exposed, warnings) = (exposed(&plan), warnings::of(&protocol, &plan));
        let provider = Provider { name: name.to_owned(), protocol, plan, exposed, warnings, usual_answer, base: None };
        provider.check_samples().map(|()| provider)
    }
}

/// The hidden placeholders of the templates that are sent.
fn exposed(plan: &Plan) -> Vec<Id> {
    let is_template = |node: &Node| matches!(node, Node::Text | Node::Json(_));
    let roots = plan.headers.iter().map(|(_, id)| *id).chain(plan.query.iter().map(|(_, id)| *id));
    let roots = roots.chain(plan.inserts.iter().map(|(_, id)| *id)).chain([plan.template]);
    let mut exposed = plan.graph.reached(roots, |node| !is_template(node));
    exposed.retain(|id| !is_template(&plan.graph[*id].node) && plan.graph[*id].needs.has(Needs::HIDDEN));
    exposed
}
