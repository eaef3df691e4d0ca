//! `gleaner validate`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use gleaner_crds::conditions::printable;
use gleaner_crds::manifest::{self, Content, FieldError};
use gleaner_crds::retain::Retain;
use gleaner_crds::shard::ShardConfig;
use gleaner_daemon::output::OutputOptions;
use serde::Serialize;

use crate::schedule::Rules;

#[derive(clap::Args, Debug)]
pub struct Options {
    /// A manifest, a directory of them, or - for standard input; may be repeated
    #[arg(short = 'f', long = "filename", value_name = "FILE", required = true, num_args = 1..)]
    files: Vec<PathBuf>,
    #[command(flatten)]
    output: OutputOptions,
}

#[derive(Debug, Serialize)]
struct Verdict {
    file: String,
    /// Absent when the problem is with the file as a whole.
    object: Option<String>,
    valid: bool,
    problems: Vec<FieldError>,
    /// What the API server would accept, but would not work.
    warnings: Vec<String>,
}

pub fn run(options: &Options) -> anyhow::Result<ExitCode> {
    let verdicts: Vec<Verdict> = options.files.iter().flat_map(|path| check(path)).collect();
    options.output.print(&verdicts, |verdicts| verdicts.iter().map(render).collect())?;
    Ok(if verdicts.iter().all(|verdict| verdict.valid) { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn check(path: &Path) -> Vec<Verdict> {
    let mut files: Vec<PathBuf> = match path.read_dir() {
        Ok(entries) => entries.flatten().map(|entry| entry.path()).filter(|file| is_manifest(file)).collect(),
        Err(_) => vec![path.into()],
    };
    files.sort();
    let verdicts: Vec<Verdict> = files.iter().flat_map(|file| check_file(file)).collect();
    if verdicts.is_empty() { vec![unusable(path, "holds no GcPolicy or CacheShard".into())] } else { verdicts }
}

fn is_manifest(file: &Path) -> bool {
    file.extension().is_some_and(|ending| ["yaml", "yml", "json"].iter().any(|known| ending == *known))
        && file.file_stem().is_some_and(|stem| stem != "kustomization")
}

fn check_file(file: &Path) -> Vec<Verdict> {
    let documents = match manifest::read(file) {
        Ok(documents) => documents,
        Err(error) => return vec![unusable(file, error.to_string())],
    };
    let verdicts = documents.into_iter().filter_map(|document| {
        let (problems, warnings) = match document.content {
            Content::Foreign => return None,
            Content::Invalid(problems) => (problems, Vec::new()),
            Content::Shard(shard) => (Vec::new(), Vec::from_iter(doubt("spec", &shard.spec.config))),
            Content::Policy(policy) => {
                let window = Rules::new(&policy.spec.scheduling).err().map(|error| error.to_string());
                let shards = policy.spec.shards.iter().enumerate();
                let shards = shards.filter_map(|(index, shard)| doubt(&format!("spec.shards[{index}]"), &shard.config));
                (Vec::new(), window.into_iter().chain(shards).collect())
            }
        };
        Some(Verdict { file: name(file), object: Some(document.title), valid: problems.is_empty(), problems, warnings })
    });
    verdicts.collect()
}

fn doubt(field: &str, config: &ShardConfig) -> Option<String> {
    let eviction = config.eviction.clone().unwrap_or_default();
    match eviction.pins() {
        Err(error) => Some(format!("{field}.eviction.pinned: {}", printable(&error.to_string()))),
        Ok(_) if let Some(Err(error)) = config.retain.as_ref().map(Retain::key_map) => {
            Some(format!("{field}.retain.keyPattern: {}", printable(&error.to_string())))
        }
        Ok(_) if config.retain.is_some() && eviction.has_limit() => Some(format!(
            "{field}: eviction also removes what the source lists, and not to a trash: leave its limits out unless this is a cache"
        )),
        Ok(_) if config.driver.evicts() && config.retain.is_none() && !eviction.has_limit() => {
            Some(format!("{field}: no limit is set, so nothing will be removed: set eviction.maxSize or maxAge"))
        }
        Ok(_) => None,
    }
}

fn unusable(file: &Path, message: String) -> Verdict {
    Verdict {
        file: name(file),
        object: None,
        valid: false,
        problems: vec![FieldError::new("", message)],
        warnings: Vec::new(),
    }
}

fn name(file: &Path) -> String {
    printable(&file.display().to_string())
}

fn render(verdict: &Verdict) -> String {
    let Some(object) = &verdict.object else {
        return verdict.problems.iter().map(|problem| format!("{} {problem}\n", verdict.file)).collect();
    };
    let head = format!("{}: {object} is {}\n", verdict.file, if verdict.valid { "valid" } else { "invalid" });
    let problems = verdict.problems.iter().map(|problem| format!("  {problem}\n"));
    let warnings = verdict.warnings.iter().map(|warning| format!("  warning: {warning}\n"));
    [head].into_iter().chain(problems).chain(warnings).collect()
}
