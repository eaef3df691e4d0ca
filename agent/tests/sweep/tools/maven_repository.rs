//! Publishes jars to a [`Registry`] in Maven's format, which Gradle reads too.

use std::process::Command;

use gleaner_e2e::process::run;

use super::registry::{Registry, padding, write, zip};
use crate::support::ScratchDir;

/// The group of every artifact that the tests publish.
pub const GROUP: &str = "com.example.items";

/// The text of a POM. `rest` is more XML for the end of it.
pub fn pom(artifact: &str, version: &str, rest: &str) -> String {
    format!(
        "<project><modelVersion>4.0.0</modelVersion><groupId>{GROUP}</groupId>\
         <artifactId>{artifact}</artifactId><version>{version}</version>{rest}</project>"
    )
}

/// Publishes a POM, a jar, and a jar with the classifier `rare`. A jar holds `text`, made by [`padding`] from its name.
pub fn publish(registry: &Registry, artifact: &str, version: &str) {
    let dir = registry.dir.join(&format!("{}/{artifact}", GROUP.replace('.', "/")));
    let mut files = vec![dir.join("maven-metadata.xml"), dir.join(format!("{version}/{artifact}-{version}.pom"))];
    let versions = format!("<versioning><versions><version>{version}</version></versions></versioning>");
    write(
        &files[0],
        format!("<metadata><groupId>{GROUP}</groupId><artifactId>{artifact}</artifactId>{versions}</metadata>"),
    );
    write(&files[1], pom(artifact, version, ""));

    for name in [format!("{artifact}-{version}.jar"), format!("{artifact}-{version}-rare.jar")] {
        let content = ScratchDir::new();
        write(content.join("text"), padding(&name));
        let jar = dir.join(version).join(name);
        zip(&jar, &content);
        files.push(jar);
    }
    for file in files {
        write(file.with_added_extension("sha1"), &run(Command::new("sha1sum").arg(&file))[..40]);
    }
}
