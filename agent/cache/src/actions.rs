//! Whether all that an action result refers to is still in the cache.

use std::collections::{HashSet, VecDeque};

use bazel_remote_apis::build::bazel::remote::execution::v2::{ActionResult, Digest, Directory, Tree};
use gleaner_store::Key;
use prost::Message;
use prost::encoding::{DecodeContext, decode_key, skip_field};

use crate::front::Front;
use crate::{Error, keys};

/// These bound the work that one request can cause.
const MOST_DIRECTORIES: usize = 100_000;
const MOST_FIELDS: usize = 200_000;

/// An empty field takes two bytes to send, and a hundred times that once decoded.
pub fn has_too_many_fields(mut bytes: &[u8]) -> bool {
    let mut fields = std::iter::from_fn(|| {
        let (tag, kind) = decode_key(&mut bytes).ok()?;
        skip_field(kind, tag, &mut bytes, DecodeContext::default()).ok()
    });
    fields.nth(MOST_FIELDS).is_some()
}

/// Bytes that are no action result refer to nothing: ccache keeps its own format under `/ac`.
pub async fn is_complete(front: &Front, action: &Key, bytes: &[u8]) -> Result<bool, Error> {
    if has_too_many_fields(bytes) {
        return Ok(false);
    }
    let Ok(result) = ActionResult::decode(bytes) else { return Ok(true) };
    let mut needed: HashSet<Digest> = HashSet::new();
    let files = |directory: Directory| directory.files.into_iter().filter_map(|file| file.digest);
    needed
        .extend(result.output_files.into_iter().filter(|file| file.contents.is_empty()).filter_map(|file| file.digest));
    needed.extend(result.stdout_digest.filter(|_| result.stdout_raw.is_empty()));
    needed.extend(result.stderr_digest.filter(|_| result.stderr_raw.is_empty()));
    for output in result.output_directories {
        if let Some(digest) = output.tree_digest {
            let Ok(key) = keys::beside(action, &digest.hash) else { return Ok(false) };
            let Some(tree) = front.message::<Tree>(&key).await? else { return Ok(false) };
            needed.extend(tree.root.into_iter().chain(tree.children).flat_map(files));
        }
        let mut walk = Walk::new(action.clone(), output.root_directory_digest);
        while let Some(found) = walk.next(front).await? {
            let Some(directory) = found else { return Ok(false) };
            needed.extend(files(directory));
        }
    }
    let keys: Result<Vec<Key>, Error> = needed.iter().map(|digest| keys::beside(action, &digest.hash)).collect();
    let Ok(keys) = keys else { return Ok(false) };
    let sizes = front.sizes(&keys).await?;
    Ok(needed.iter().zip(sizes).all(|(digest, size)| size.is_some_and(|size| size as i64 == digest.size_bytes)))
}

/// The directories under a root, breadth first and each once.
pub struct Walk {
    /// Any key with the tree's prefix.
    beside: Key,
    pending: VecDeque<String>,
    seen: HashSet<String>,
}

impl Walk {
    pub fn new(beside: Key, root: Option<Digest>) -> Self {
        let pending: VecDeque<String> = root.into_iter().map(|digest| digest.hash).collect();
        Self { beside, seen: pending.iter().cloned().collect(), pending }
    }

    pub fn is_done(&self) -> bool {
        self.pending.is_empty()
    }

    /// `Some(None)` for a directory that is missing.
    pub async fn next(&mut self, front: &Front) -> Result<Option<Option<Directory>>, Error> {
        let Some(hash) = self.pending.pop_front() else { return Ok(None) };
        let Ok(key) = keys::beside(&self.beside, &hash) else { return Ok(Some(None)) };
        let found = front.message::<Directory>(&key).await?;
        let children =
            found.iter().flat_map(|directory| &directory.directories).filter_map(|child| child.digest.clone());
        self.pending.extend(children.map(|digest| digest.hash).filter(|hash| self.seen.insert(hash.clone())));
        if self.seen.len() > MOST_DIRECTORIES {
            return Err(Error::TooLarge(format!("the tree has more than the limit of {MOST_DIRECTORIES} directories")));
        }
        Ok(Some(found))
    }
}
