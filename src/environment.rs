//! Variables that look like settings and are none.

use clap::Command;
use payhook_shared::text;

fn names(command: &Command) -> Vec<&str> {
    let own = command.get_arguments().filter_map(|argument| argument.get_env()?.to_str());
    own.chain(command.get_subcommands().flat_map(names)).collect()
}

/// Kubernetes sets these for every service whose name begins with `payhook`.
fn is_service_link(name: &str, value: &str) -> bool {
    name.contains("_SERVICE_") || name.contains("_PORT_") || (name.ends_with("_PORT") && value.starts_with("tcp://"))
}

/// A sentence for each.
pub fn strays(command: &Command) -> Vec<String> {
    const PREFIX: &str = "PAYHOOK_";
    let known = names(command);
    let strays = std::env::vars_os().filter_map(|(name, value)| {
        let name = name.to_string_lossy();
        let upper = name.to_ascii_uppercase();
        let rest = upper
            .strip_prefix(PREFIX)
            .filter(|_| !known.contains(&&*name) && !is_service_link(&name, &value.to_string_lossy()))?;
        let nearest = text::nearest(rest, known.iter().filter_map(|known| known.strip_prefix(PREFIX)));
        let guess = nearest.map_or(String::new(), |nearest| format!("; did you mean {PREFIX}{nearest}?"));
        Some(format!("{} is not a setting, and is ignored{guess}", name.escape_debug()))
    });
    strays.collect()
}
