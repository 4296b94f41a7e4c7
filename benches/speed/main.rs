//! The benchmark: `cargo bench [-- sqlite|postgres] [CASE…] [--runs N]`. docs/performance.md explains it.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot go on should stop")]

mod load;
mod neighbours;
mod rates;
mod receiver;
mod rig;
mod scale;
mod shapes;
mod sources;
#[allow(unused_macros)]
#[path = "../../tests/support/mod.rs"]
mod support;

use rig::{Figures, Rig};

const CASES: &[&str] = &[
    "burst",
    "platform",
    "many",
    "ordered",
    "one-key",
    "svix",
    "hot",
    "wide",
    "steady",
    "cold",
    "https",
    "batch",
    "cpay",
    "separate-steady",
    "dispatchers",
    "isolation",
    "neighbours",
    "snapshot",
    "large",
    "growth",
    "retention",
    "idle",
    "sealed",
    "scripted",
    "many-scripts",
    "children",
    "polls",
    "listen",
    "outbox-source",
    #[cfg(feature = "kafka")]
    "kafka",
];

async fn run(case: &str, rig: Rig) -> Figures {
    match case {
        "dispatchers" => scale::dispatchers(rig).await,
        "isolation" => scale::isolation(rig).await,
        "neighbours" => neighbours::measure(rig).await,
        "snapshot" => scale::held_snapshot(rig).await,
        "large" => scale::large_backlog(rig).await,
        "growth" => scale::growth(rig).await,
        "retention" => scale::retention(rig).await,
        "idle" => scale::idle(rig).await,
        "many-scripts" => shapes::many_scripts(rig).await,
        "children" => shapes::children(rig).await,
        "polls" => shapes::polls(rig).await,
        "listen" => shapes::listen(rig).await,
        "outbox-source" => sources::outbox(rig).await,
        #[cfg(feature = "kafka")]
        "kafka" => sources::kafka(rig).await,
        _ => rates::measure(rig, rates::Case::named(case)).await,
    }
}

fn medians(runs: &[Figures]) -> String {
    let figures = runs[0].iter().enumerate().map(|(index, (name, _))| {
        let mut values: Vec<f64> = runs.iter().map(|figures| figures[index].1).collect();
        values.sort_by(f64::total_cmp);
        let median = values[values.len() / 2];
        format!("{name} {median:.*}", if median < 100.0 && median.fract() != 0.0 { 2 } else { 0 })
    });
    figures.collect::<Vec<_>>().join(", ")
}

#[tokio::main]
async fn main() {
    let (mut databases, mut cases, mut runs) = (Vec::new(), Vec::new(), 3);
    let mut arguments = std::env::args().skip(1);
    while let Some(argument) = arguments.next() {
        match argument.as_str() {
            "--bench" => {}
            "--runs" => {
                runs = arguments
                    .next()
                    .and_then(|count| count.parse().ok())
                    .filter(|count| *count > 0)
                    .expect("--runs needs a count")
            }
            "sqlite" | "postgres" => databases.push(argument),
            case if CASES.contains(&case) => cases.push(argument),
            other => return eprintln!("`{other}` is not sqlite, postgres, --runs or a case: {}", CASES.join(" ")),
        }
    }
    if databases.is_empty() {
        databases = vec!["sqlite".into(), "postgres".into()];
    }
    if cases.is_empty() {
        cases = CASES.iter().copied().map(String::from).collect();
    }
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    for database in &databases {
        for case in &cases {
            let mut results = Vec::new();
            for _ in 0..runs {
                let Some(rig) = Rig::new(database == "postgres") else { break };
                results.push(run(case, rig).await);
            }
            if !results.is_empty() {
                println!("{database} {case}: {}", medians(&results));
            }
        }
    }
}
