//! Checks that all the outputs of an action result are still in the cache, before the result is served as a hit.

use std::collections::HashSet;

use bazel_remote_apis::build::bazel::remote::execution::v2::{ActionResult, Digest, Directory, OutputDirectory, Tree};
use gleaner_store::Key;
use prost::Message;

use super::tree::{DirectoryWalk, Visited};
use super::{CacheService, message};
use crate::{Error, keys};

/// Whether every blob that the action result in `bytes` refers to is present. A use of each is recorded.
///
/// Bytes that are not an action result refer to nothing, and so pass: ccache keeps its own format under `/ac`.
pub async fn has_all_outputs(cache: &CacheService, action_key: &Key, bytes: &[u8]) -> Result<bool, Error> {
    if message::has_too_many_fields(bytes) {
        return Ok(false);
    }
    let Ok(result) = ActionResult::decode(bytes) else { return Ok(true) };

    // An output whose bytes are inlined in the result needs no blob.
    let mut needed: HashSet<Digest> = HashSet::new();
    let files_not_inlined = result.output_files.into_iter().filter(|file| file.contents.is_empty());
    needed.extend(files_not_inlined.filter_map(|file| file.digest));
    if result.stdout_raw.is_empty() {
        needed.extend(result.stdout_digest);
    }
    if result.stderr_raw.is_empty() {
        needed.extend(result.stderr_digest);
    }

    for output in result.output_directories {
        let is_readable = add_files_of_directory(cache, action_key, output, &mut needed).await?;
        if !is_readable {
            return Ok(false);
        }
    }

    are_all_present(cache, action_key, &needed).await
}

/// Adds the digests of the files under an output directory to `needed`.
/// Returns false if one of the messages that describe the directory cannot be read.
async fn add_files_of_directory(
    cache: &CacheService,
    action_key: &Key,
    output: OutputDirectory,
    needed: &mut HashSet<Digest>,
) -> Result<bool, Error> {
    // The protocol describes a directory by one `Tree` message, by a `Directory` message for each level, or by both.
    if let Some(digest) = output.tree_digest {
        let Ok(key) = keys::content_beside(action_key, &digest.hash) else { return Ok(false) };
        let Some(tree) = message::read::<Tree>(cache, &key).await? else { return Ok(false) };
        needed.extend(tree.root.into_iter().chain(tree.children).flat_map(file_digests));
    }

    let mut walk = DirectoryWalk::new(action_key.clone(), output.root_directory_digest);
    while let Some(visited) = walk.next(cache).await? {
        match visited {
            Visited::Found(directory) => needed.extend(file_digests(directory)),
            Visited::Missing => return Ok(false),
        }
    }
    Ok(true)
}

fn file_digests(directory: Directory) -> impl Iterator<Item = Digest> {
    directory.files.into_iter().filter_map(|file| file.digest)
}

/// Whether each digest names a blob of the right size, under the same prefix as the action.
async fn are_all_present(cache: &CacheService, action_key: &Key, digests: &HashSet<Digest>) -> Result<bool, Error> {
    let keys: Result<Vec<Key>, Error> =
        digests.iter().map(|digest| keys::content_beside(action_key, &digest.hash)).collect();
    let Ok(keys) = keys else { return Ok(false) };

    let sizes = cache.sizes(&keys).await?;
    Ok(digests.iter().zip(sizes).all(|(digest, size)| size.is_some_and(|size| size as i64 == digest.size_bytes)))
}
