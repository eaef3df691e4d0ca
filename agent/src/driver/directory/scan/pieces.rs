//! The running totals of a tree that is being measured.
//!
//! A tree's *pieces* are its [parts](crate::driver::directory::parts), and then the rest of it. Most trees have no
//! parts, and so are one piece.

use std::sync::Mutex;

use crate::driver::directory::entry::{Entry, EntryKind, KeepReason};
use crate::driver::directory::shared_use::{Credit, MAX_SHARED_FILES, Sharers, SharersSurvey};
use crate::host::clock::Nanos;
use crate::host::lock;
use crate::host::stat::FileId;

/// The pieces of one tree. The last is the rest of the tree.
#[derive(Debug)]
pub struct Pieces(Vec<Piece>);

#[derive(Debug)]
pub struct Piece {
    /// The piece's size, and the use of the files that only it reaches.
    own: Entry,
    /// The files that something else reaches too. Whether their use counts is decided when `own` is complete.
    shared_files: Vec<(Entry, Sharing)>,
    /// The last use of the piece's own files, as the first pass found it.
    earlier_own_use: Option<Nanos>,
}

/// What else reaches one of a piece's files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    None,
    /// Only other parts of the same tree.
    AmongParts,
    AmongTrees,
}

impl Sharing {
    pub fn new(has_other_links: bool, owners: &[usize]) -> Self {
        match owners {
            _ if has_other_links => Self::AmongTrees,
            [_] => Self::None,
            _ => Self::AmongParts,
        }
    }
}

/// A piece whose files have all been measured.
#[derive(Clone, Copy, Debug)]
pub struct MeasuredPiece {
    pub entry: Entry,
    own_use: Option<Nanos>,
}

impl Piece {
    /// A piece with nothing in it yet.
    pub fn new(empty: Entry) -> Self {
        Self { own: empty, shared_files: Vec::new(), earlier_own_use: None }
    }

    /// A piece to be measured a second time. Its files are checked for use if it is about to go.
    pub fn again(measured: &MeasuredPiece, is_about_to_go: bool) -> Self {
        let mut own = Entry::new(measured.entry.kind, measured.entry.tier, measured.entry.id);
        own.is_checked_for_use = is_about_to_go;
        Self { earlier_own_use: measured.own_use, ..Self::new(own) }
    }

    fn add_shared_file(&mut self, file: &Entry, sharing: Sharing) {
        // A pin or an obstacle is about the file's name in this tree, whoever is using the file.
        if file.keep_reason >= Some(KeepReason::Obstructed) || self.shared_files.len() >= MAX_SHARED_FILES {
            self.own.add_use_of(file);
        } else {
            self.shared_files.push((*file, sharing));
        }
    }

    fn finish(self, sharers: &Sharers, survey: Option<&Mutex<SharersSurvey>>) -> MeasuredPiece {
        let own_use = self.own.recorded_use;
        let mut entry = self.own;
        for (file, sharing) in &self.shared_files {
            let credit = sharers.credit(file.id, own_use);
            match credit {
                Credit::Use => entry.add_use_of(file),
                // Any of these parts may be the one that was read, and to remove the others would not free the file.
                Credit::Protection if *sharing == Sharing::AmongParts && !sharers.explains_use_of(file) => {
                    entry.add_use_of(file);
                }
                Credit::Protection => entry.add_protection_of(file),
                Credit::Nothing => {}
            }
            if let Some(survey) = survey {
                lock(survey).record(file, &self.own, credit == Credit::Use);
            }
        }
        MeasuredPiece { entry, own_use }
    }
}

impl Pieces {
    pub fn new(pieces: Vec<Piece>) -> Self {
        Self(pieces)
    }

    /// Adds a measured file to the pieces with these indexes. The first of them counts its size.
    pub fn add_file(&mut self, owners: &[usize], file: &Entry, sharing: Sharing) {
        self.0[owners[0]].own.add_size_of(file);
        for &owner in owners {
            if sharing != Sharing::None {
                self.0[owner].own.has_linked_files = true;
                self.0[owner].add_shared_file(file, sharing);
            } else {
                self.0[owner].own.add_use_of(file);
            }
        }
    }

    /// Marks every piece as one that must not be removed.
    pub fn keep_all(&mut self, reason: KeepReason) {
        for piece in &mut self.0 {
            piece.own.keep(reason);
        }
    }

    pub fn is_kept_for(&self, reason: KeepReason) -> bool {
        self.0.iter().all(|piece| piece.own.keep_reason >= Some(reason))
    }

    /// Whether the answer to "is this file in use?" could still keep a piece that is otherwise about to go.
    pub fn depends_on_check(&self, owners: &[usize], shared_file: Option<FileId>, sharers: &Sharers) -> bool {
        owners.iter().any(|&owner| {
            let piece = &self.0[owner];
            let is_rest = owner + 1 == self.0.len();
            // Whatever keeps a part keeps the rest of the tree too.
            let deciding = if is_rest { &self.0[..] } else { std::slice::from_ref(piece) };
            piece.own.is_checked_for_use
                && deciding.iter().all(|piece| piece.own.keep_reason.is_none())
                && shared_file.is_none_or(|file| sharers.credit(file, piece.earlier_own_use) != Credit::Nothing)
        })
    }

    /// Returns the pieces in the same order, with the rest of the tree made as recent and as protected as its parts.
    pub fn finish(self, sharers: &Sharers, survey: Option<&Mutex<SharersSurvey>>) -> Vec<MeasuredPiece> {
        let mut pieces: Vec<MeasuredPiece> = self.0.into_iter().map(|piece| piece.finish(sharers, survey)).collect();
        let Some((rest, parts)) = pieces.split_last_mut() else { return pieces };

        // A pin on the tree, or an obstacle in it, covers its parts. Its use does not.
        let covering_reason = rest.entry.keep_reason.filter(|reason| *reason >= KeepReason::Obstructed);
        for part in parts {
            if part.entry.kind == EntryKind::TrashedTree {
                rest.entry.keep_reason = rest.entry.keep_reason.max(part.entry.keep_reason);
            } else {
                rest.entry.add_use_of(&part.entry);
            }
            rest.entry.is_checked_for_use &= part.entry.is_checked_for_use;
            part.entry.keep_reason = part.entry.keep_reason.max(covering_reason);
        }
        pieces
    }
}
