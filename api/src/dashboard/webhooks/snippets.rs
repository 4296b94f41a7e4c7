//! Code that checks a provider's signature, for a merchant to copy. The tests run it against real deliveries.

use askama::Template;
use payhook_shared::provider::Recipe;

pub struct Snippet {
    pub language: &'static str,
    pub id: &'static str,
    pub code: String,
}

macro_rules! languages {
    ($($name:ident: $language:literal, $id:literal, $path:literal;)+) => {
        $(
            #[derive(Template)]
            #[template(path = $path, escape = "none")]
            struct $name<'a> {
                recipe: &'a Recipe,
            }
        )+

        pub fn of(recipe: &Recipe) -> Vec<Snippet> {
            let written = [$(($language, $id, $name { recipe }.render())),+].into_iter();
            written.filter_map(|(language, id, code)| Some(Snippet { language, id, code: code.ok()?.trim().to_owned() + "\n" })).collect()
        }
    };
}

languages! {
    Node: "Node.js", "verify-node", "snippets/node.txt";
    Python: "Python", "verify-python", "snippets/python.txt";
    Php: "PHP", "verify-php", "snippets/php.txt";
    Go: "Go", "verify-go", "snippets/go.txt";
}

/// Whether the signature is over the body's fields, and not its bytes.
fn reads_fields(recipe: &Recipe) -> bool {
    matches!(recipe, Recipe::QbitPay { .. } | Recipe::CPay | Recipe::Qiwi)
}

fn sorts_fields(recipe: &Recipe) -> bool {
    reads_fields(recipe) && *recipe != Recipe::Qiwi
}

fn uses_md5(recipe: &Recipe) -> bool {
    *recipe == Recipe::QbitPay { is_hmac: false }
}

fn go_imports(recipe: &Recipe) -> Vec<String> {
    let (hash, others) = match recipe {
        Recipe::OfBody { algorithm, is_base64: true, .. } => (*algorithm, "encoding/base64"),
        Recipe::OfBody { algorithm, .. } => (*algorithm, "encoding/hex"),
        Recipe::StandardWebhooks { .. } => ("sha256", "encoding/base64 math strconv strings time"),
        Recipe::Timestamped { .. } => ("sha256", "encoding/hex math strconv strings time"),
        Recipe::QbitPay { is_hmac } => (if *is_hmac { "sha256" } else { "md5" }, "encoding/json fmt sort strings"),
        Recipe::CPay => ("sha256", "encoding/hex encoding/json net/url sort strings"),
        Recipe::Qiwi => ("sha256", "encoding/base64 encoding/hex encoding/json strings"),
    };
    let mut imports =
        Vec::from_iter(format!("crypto/hmac crypto/{hash} net/http {others}").split(' ').map(str::to_owned));
    imports.sort();
    imports
}
