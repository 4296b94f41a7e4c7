//! Seeded runs of the real program beside a reference model. docs/guarantees.md has the commands for a long run, and
//! for replaying a failure.

mod reference;
mod run;
mod steps;

use std::time::Instant;

use self::run::{Run, Setup};
use self::steps::{Step, generate};
use crate::support::*;

const STEPS_A_RUN: usize = 60;
const LONGEST_SHRINKING: Duration = Duration::from_secs(240);

fn setting(name: &str) -> Option<String> {
    std::env::var(format!("MODEL_{name}")).ok()
}

/// The names of steps and of checks to leave out, for looking past a fault that is known.
fn skipped() -> Vec<String> {
    setting("SKIP").iter().flat_map(|names| names.split(',')).map(str::to_owned).collect()
}

/// Another installation on the same kind of database.
fn like(site: &Site) -> Site {
    if site.is_postgres() { Site::postgres().unwrap() } else { Site::sqlite() }
}

/// Leaves out ever shorter stretches of the steps, for as long as the rest still fails.
async fn shrink(site: &Site, setup: &Setup, mut steps: Vec<Step>, mut difference: String) -> (Vec<Step>, String) {
    let (began, setup) = (Instant::now(), Setup { patience: Duration::from_secs(4), ..setup.clone() });
    let mut stretch = steps.len().div_ceil(2);
    while stretch > 0 {
        let mut end = steps.len() - 1;
        while end > 0 && began.elapsed() < LONGEST_SHRINKING {
            let start = end.saturating_sub(stretch);
            let fewer = [&steps[..start], &steps[end..]].concat();
            if let Err((last, found)) = Run::check(like(site), &setup, &fewer).await {
                (steps, difference) = (fewer[..=last].to_vec(), found);
            }
            end = start.min(steps.len() - 1);
        }
        stretch /= 2;
    }
    (steps, difference)
}

/// The error tells how to replay it.
async fn check(site: &Site, is_split: bool, steps: &[Step]) -> Result<(), String> {
    let setup = Setup { is_split, patience: PATIENCE / 2, unchecked: skipped() };
    let Err((last, first)) = Run::check(like(site), &setup, steps).await else { return Ok(()) };
    println!("after step {last}, {first}; shrinking");
    let (steps, difference) = shrink(site, &setup, steps[..=last].to_vec(), first).await;
    Err(format!("{difference}, after\nMODEL_STEPS='{}' MODEL_SPLIT={is_split}", json!(steps)))
}

async fn check_seed(site: &Site, seed: u64) -> Result<(), String> {
    let (mut steps, skipped) = (generate(seed, STEPS_A_RUN), skipped());
    steps.retain(|step| !skipped.contains(&step.name()));
    check(site, seed % 2 == 1, &steps).await.map_err(|failure| format!("seed {seed}: {failure}"))
}

#[apply(on_both_databases)]
async fn the_program_does_what_the_model_says(site: Site) {
    if let Some(steps) = setting("STEPS") {
        let steps: Vec<Step> = serde_json::from_str(&steps).expect("MODEL_STEPS to be what a failure printed");
        let setup = Setup {
            is_split: setting("SPLIT").is_some_and(|split| split == "true"),
            patience: PATIENCE / 2,
            unchecked: skipped(),
        };
        return Run::check(site, &setup, &steps)
            .await
            .unwrap_or_else(|(last, found)| panic!("after step {last}, {found}"));
    }
    let number = |name| setting(name).map(|text| text.parse::<u64>().expect("a whole number"));
    let (minutes, began) = (number("MINUTES"), Instant::now());
    let first = number("SEED").unwrap_or(if minutes.is_some() { rand::random::<u32>().into() } else { 1 });
    let mut failures = Vec::new();
    for seed in first.. {
        if minutes.map_or(seed == first + 6, |minutes| began.elapsed().as_secs() > 60 * minutes) {
            println!("seeds {first} to {}, in {} s", seed - 1, began.elapsed().as_secs());
            break;
        }
        failures.extend(check_seed(&site, seed).await.inspect_err(|failure| println!("{failure}")).err());
        // A long run goes on, to find other faults.
        assert!(failures.is_empty() || minutes.is_some(), "{}", failures[0]);
    }
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
}
