//! Loads the built-in provider files and the operator's.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use indexmap::IndexMap;
use serde::Deserialize;
use toml::de::{DeTable, DeValue, Deserializer};

use super::compile::compile;
use super::definition::Provider;
use super::error::Fault;
use super::file::{Protocol, is_name};
use super::graph::Needs;
use super::warnings;
use crate::base::text;

macro_rules! embed {
    ($folder:literal: $($name:literal),*) => { [$(($name, include_str!(concat!("../../", $folder, "/", $name, ".toml")))),*] };
}

const BUILT_IN: [(&str, &str); 12] = embed!(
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
    "svix",
    "sqs"
);

/// What `extends` gives for these, so that what is added to a built-in provider changes no operator's requests.
const BASES: [(&str, &str); 3] = embed!("providers/bases": "stripe", "github", "svix");

const MOST_ANCESTORS: usize = 8;

/// An operator may have had a file of such a name before it was built in. That file replaces it.
const REPLACEABLE: [&str; 2] = ["svix", "sqs"];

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
        if self.by_name.contains_key(&provider.name) && !REPLACEABLE.contains(&&*provider.name) {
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
    let locate = |Misread { offset, cause }| {
        let line = 1 + source.bytes().take(offset).filter(|byte| *byte == b'\n').count();
        ProviderFileError { file: file.to_owned(), line: Some(line), cause }
    };
    let sources = with_ancestors(file.parent(), source).map_err(locate)?;
    parse(&name, sources).map_err(locate)
}

#[cfg(feature = "fuzzing")]
impl Provider {
    pub fn from_text(source: &str) -> Option<Provider> {
        parse("fuzzed", with_ancestors(None, source).ok()?).ok()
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

/// Each of `sources` fills in what those before it leave out.
fn parse(name: &str, sources: Vec<String>) -> Result<Provider, Misread> {
    let own = DeTable::parse(sources.first().map_or("", String::as_str))?;
    let mut whole = own.clone();
    for source in sources.iter().skip(1) {
        let mut parent = DeTable::parse(source)?.into_inner();
        // They tell of the parent's requests.
        parent.remove("vectors");
        inherit(whole.get_mut(), parent);
    }
    whole.get_mut().remove("extends");
    let provider =
        Provider::checked(name, Protocol::deserialize(Deserializer::from(whole))?).map_err(|fault| Misread {
            offset: offset_of(own.get_ref(), &fault.key).unwrap_or(0),
            cause: format!("`{}` {}", fault.key, fault.cause),
        })?;
    Ok(Provider { sources, ..provider })
}

/// The source, then the one that it `extends`, and so on.
fn with_ancestors(folder: Option<&Path>, source: &str) -> Result<Vec<String>, Misread> {
    let (mut sources, mut offset) = (vec![source.to_owned()], None);
    loop {
        let table = DeTable::parse(&sources[sources.len() - 1]).map_err(|error| match offset {
            Some(offset) => {
                Misread { offset, cause: format!("`extends` names a file that is wrong: {}", error.message()) }
            }
            None => error.into(),
        })?;
        let Some(extends) = table.get_ref().get("extends") else { return Ok(sources) };
        let offset = *offset.get_or_insert(extends.span().start);
        if sources.len() > MOST_ANCESTORS {
            let cause = format!("`extends` leads in a circle, or through more than {MOST_ANCESTORS} files");
            return Err(Misread { offset, cause });
        }
        let parent = parent_source(folder, extends.get_ref().as_str().unwrap_or_default());
        sources.push(parent.map_err(|cause| Misread { offset, cause })?);
    }
}

fn parent_source(folder: Option<&Path>, name: &str) -> Result<String, String> {
    let is_replaced = name == "sqs" && folder.is_some_and(|folder| folder.join("sqs.toml").is_file());
    if let Some((_, source)) = BASES.iter().chain(&BUILT_IN).find(|(known, _)| *known == name && !is_replaced) {
        return Ok((*source).to_owned());
    }
    let stem = name.strip_suffix(".toml").unwrap_or(name);
    let file = folder.filter(|_| is_name(&stem.to_ascii_lowercase())).map(|folder| folder.join(format!("{stem}.toml")));
    let file = file.filter(|file| file.is_file()).ok_or_else(|| {
        let names = BUILT_IN.map(|(name, _)| name).join(", ");
        format!("`extends` must name a file in the same folder, or a built-in provider: {names}")
    })?;
    source_of(&file).map_err(|error| format!("`extends` names {error}"))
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
        let (mut exposed, warnings) = (plan.sent_placeholders(), warnings::of(&protocol, &plan));
        exposed.retain(|id| plan.graph[*id].needs.has(Needs::HIDDEN));
        let (name, sources) = (name.to_owned(), Vec::new());
        let provider = Provider { name, protocol, plan, exposed, warnings, usual_answer, base: None, sources };
        provider.check_samples().map(|()| provider)
    }

    /// The provider that these `sources` made, if they still make one.
    pub(crate) fn from_sources(name: &str, sources: Vec<String>) -> Option<Provider> {
        parse(name, sources).ok()
    }
}
