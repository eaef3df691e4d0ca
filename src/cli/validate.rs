//! `gleaner validate`: checks manifests without a cluster.
//!
//! An object is invalid if the API server would refuse it. It gets a warning if the API server would accept it, but it
//! would not work or would probably not do what its author meant.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use gleaner_crds::conditions::escape_control_chars;
use gleaner_crds::manifest::{self, Content, FieldError};
use gleaner_crds::shard::{DriverConfig, ShardConfig};
use gleaner_crds::{Bytes, GcPolicy, HumanDuration};
use gleaner_daemon::output::OutputOptions;
use serde::Serialize;

use crate::schedule::Rules;

const MANIFEST_EXTENSIONS: [&str; 3] = ["yaml", "yml", "json"];

/// A size below this has probably lost its unit.
const SMALLEST_LIKELY_SIZE: Bytes = Bytes(1 << 20);
const ONE_SECOND: HumanDuration = HumanDuration::from_secs(1);
const ONE_HOUR: HumanDuration = HumanDuration::from_secs(3600);

/// The arguments of `gleaner validate`.
#[derive(clap::Args, Debug)]
pub struct Options {
    /// A manifest, a directory of them, or - for standard input; may be repeated
    #[arg(short = 'f', long = "filename", value_name = "FILE", required = true, num_args = 1..)]
    files: Vec<PathBuf>,
    #[command(flatten)]
    output: OutputOptions,
}

/// The result for one object, or for a file that cannot be used at all. `-o json` prints a list of these.
#[derive(Debug, Serialize)]
struct Validation {
    file: String,
    /// This is `None` if the error is in the file as a whole.
    object: Option<String>,
    #[serde(rename = "valid")]
    is_valid: bool,
    #[serde(rename = "problems")]
    errors: Vec<FieldError>,
    warnings: Vec<String>,
}

impl Validation {
    fn of_unusable_file(file: &Path, message: String) -> Self {
        Self {
            file: printable_path(file),
            object: None,
            is_valid: false,
            errors: vec![FieldError::new("", message)],
            warnings: Vec::new(),
        }
    }

    /// Returns `None` for an object that is not one of Gleaner's.
    fn of_object(file: &Path, title: String, content: Content) -> Option<Self> {
        let mut errors = Vec::new();
        let mut warnings = Vec::new();
        match content {
            Content::Foreign => return None,
            Content::Invalid(field_errors) => errors = field_errors,
            Content::Shard(shard) => warnings = shard_warnings("spec", &shard.spec.config),
            Content::Policy(policy) => warnings = policy_warnings(&policy),
        }
        Some(Self { file: printable_path(file), object: Some(title), is_valid: errors.is_empty(), errors, warnings })
    }

    fn render(&self) -> String {
        let Some(object) = &self.object else {
            return self.errors.iter().map(|error| format!("{} {error}\n", self.file)).collect();
        };

        let validity = if self.is_valid { "valid" } else { "invalid" };
        let mut text = format!("{}: {object} is {validity}\n", self.file);
        for error in &self.errors {
            text += &format!("  {error}\n");
        }
        for warning in &self.warnings {
            text += &format!("  warning: {warning}\n");
        }
        text
    }
}

/// Prints the result for every object. The exit code is a failure if any is invalid, and warnings do not change it.
pub fn run(options: &Options) -> anyhow::Result<ExitCode> {
    let validations: Vec<Validation> = options.files.iter().flat_map(|path| validate_path(path)).collect();
    options.output.print(&validations, |validations| validations.iter().map(Validation::render).collect())?;

    let is_all_valid = validations.iter().all(|validation| validation.is_valid);
    Ok(if is_all_valid { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Validates one file, or the manifests that are directly in one directory.
fn validate_path(path: &Path) -> Vec<Validation> {
    let mut files: Vec<PathBuf> = match path.read_dir() {
        Ok(entries) => entries.flatten().map(|entry| entry.path()).filter(|file| is_manifest(file)).collect(),
        Err(_) => vec![path.into()],
    };
    files.sort();

    let validations: Vec<Validation> = files.iter().flat_map(|file| validate_file(file)).collect();
    if validations.is_empty() {
        return vec![Validation::of_unusable_file(path, "holds no GcPolicy or CacheShard".into())];
    }
    validations
}

fn is_manifest(file: &Path) -> bool {
    let has_manifest_extension =
        file.extension().is_some_and(|extension| MANIFEST_EXTENSIONS.iter().any(|known| extension == *known));
    has_manifest_extension && file.file_stem().is_some_and(|stem| stem != "kustomization")
}

fn validate_file(file: &Path) -> Vec<Validation> {
    match manifest::read(file) {
        Ok(documents) => documents
            .into_iter()
            .filter_map(|document| Validation::of_object(file, document.title, document.content))
            .collect(),
        Err(error) => vec![Validation::of_unusable_file(file, error.to_string())],
    }
}

fn policy_warnings(policy: &GcPolicy) -> Vec<String> {
    let mut warnings = Vec::new();
    // The API server cannot check a maintenance window in full, so the scheduler may still refuse one.
    if let Err(error) = Rules::new(&policy.spec.scheduling) {
        warnings.push(error.to_string());
    }
    for (index, template) in policy.spec.shards.iter().enumerate() {
        warnings.extend(shard_warnings(&format!("spec.shards[{index}]"), &template.config));
    }
    warnings
}

/// The warnings about the shard settings at `field`.
fn shard_warnings(field: &str, config: &ShardConfig) -> Vec<String> {
    let tiny_values = tiny_size_warnings(config).into_iter().chain(short_time_warnings(config));
    let tiny_values = tiny_values.map(|warning| format!("{field}.{warning}"));
    mistake_warning(field, config).into_iter().chain(tiny_values).collect()
}

fn tiny_size_warnings(config: &ShardConfig) -> Vec<String> {
    let max_size = config.eviction.as_ref().and_then(|eviction| eviction.max_size);
    let mut sizes = vec![("eviction.maxSize".to_string(), max_size)];
    if let DriverConfig::Store(store) = &config.driver {
        // A memory of zero turns the tier off.
        sizes.push(("store.memory".into(), store.memory.filter(|memory| memory.0 > 0)));
        sizes.push(("store.maxBlobSize".into(), Some(store.max_blob_size)));
        sizes.push(("store.gc.maxRate".into(), store.gc.max_rate));
        for (index, tenant) in store.tenants.iter().enumerate() {
            sizes.push((format!("store.tenants[{index}].quota"), tenant.quota));
        }
    }

    let mut warnings = Vec::new();
    for (field, size) in sizes {
        if let Some(Bytes(bytes)) = size.filter(|size| size.0 < SMALLEST_LIKELY_SIZE.0) {
            warnings.push(format!("{field}: this is only {bytes} bytes: check its unit, which may be Mi, Gi or Ti"));
        }
    }
    warnings
}

fn short_time_warnings(config: &ShardConfig) -> Vec<String> {
    // Each entry has a field, its value, the least value that gets no warning, and the risk of a lower one.
    let mut times = Vec::new();
    if let Some(retain) = &config.retain {
        let risk = "leaves hardly any time to restore a file that was trashed by mistake";
        times.push(("retain.trashFor", retain.trash_for, ONE_HOUR, risk));
        let risk = "may take a file for an orphan while its row is still being committed";
        times.push(("retain.skewMargin", retain.skew_margin, ONE_HOUR, risk));
    }
    if let Some(eviction) = &config.eviction {
        // A store knows which blobs are being written, and a directory's agent can only go by their age.
        if matches!(config.driver, DriverConfig::Directory(_)) {
            times.push(("eviction.minAge", eviction.min_age, ONE_SECOND, "does not protect what was just written"));
        }
        if let Some(max_age) = eviction.max_age {
            times.push(("eviction.maxAge", max_age, ONE_HOUR, "removes nearly everything, and m means minutes"));
        }
    }

    times
        .into_iter()
        .filter(|(_, value, least, _)| value.0 < least.0)
        .map(|(field, value, least, risk)| format!("{field}: {value} {risk}: raise it to {least} or more"))
        .collect()
}

/// The most serious warning about settings that cannot work or do not fit together, if there is any.
fn mistake_warning(field: &str, config: &ShardConfig) -> Option<String> {
    let eviction = config.eviction.clone().unwrap_or_default();
    if let Err(error) = eviction.compile_pins() {
        return Some(format!("{field}.eviction.pinned: {}", escape_control_chars(&error.to_string())));
    }

    if let Some(retain) = &config.retain {
        if let Err(error) = retain.key_extractor() {
            return Some(format!("{field}.retain.keyPattern: {}", escape_control_chars(&error.to_string())));
        }
        if eviction.has_limit() {
            return Some(format!(
                "{field}: eviction also removes what the source lists, and not to a trash: \
                 leave its limits out unless this is a cache"
            ));
        }
    } else if config.driver.evicts() && !eviction.has_limit() {
        return Some(format!("{field}: no limit is set, so nothing will be removed: set eviction.maxSize or maxAge"));
    }
    None
}

fn printable_path(file: &Path) -> String {
    escape_control_chars(&file.display().to_string())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    /// The fields that get a warning.
    fn warned_fields(config: Value) -> Vec<String> {
        let warnings = shard_warnings("spec", &serde_json::from_value(config).unwrap());
        warnings.iter().map(|warning| warning.split_once(':').unwrap().0.into()).collect()
    }

    #[test]
    fn each_tiny_size_and_margin_gets_a_warning() {
        let retain = json!({"source": "catalog", "trashFor": "0s", "skewMargin": "5m"});
        assert_eq!(
            warned_fields(json!({"directory": {}, "retain": retain})),
            ["spec.retain.trashFor", "spec.retain.skewMargin"]
        );
        assert_eq!(
            warned_fields(json!({"directory": {}, "eviction": {"maxSize": 200, "minAge": "0s", "maxAge": "6m"}})),
            ["spec.eviction.maxSize", "spec.eviction.minAge", "spec.eviction.maxAge"]
        );
        let store = json!({"memory": 0, "tenants": [{"name": "ci", "quota": 50}]});
        assert_eq!(
            warned_fields(json!({"store": store, "eviction": {"maxSize": "200Gi"}})),
            ["spec.store.tenants[0].quota"]
        );
    }
}
