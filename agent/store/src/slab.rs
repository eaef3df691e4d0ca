//! A vector that grows and shrinks a block at a time, so it never holds more than
//! one block of spare room, and growing copies no entry while readers wait.

use std::ops::{Index, IndexMut};

const BLOCK: usize = 128;

pub struct Slab<T> {
    /// All but the last are full, and none is empty.
    blocks: Vec<Vec<T>>,
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Self { blocks: Vec::new() }
    }
}

impl<T> Slab<T> {
    pub fn len(&self) -> usize {
        self.blocks.last().map_or(0, |last| (self.blocks.len() - 1) * BLOCK + last.len())
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.blocks.iter().flatten()
    }

    pub fn push(&mut self, item: T) {
        match self.blocks.last_mut().filter(|last| last.len() < BLOCK) {
            Some(last) => last.push(item),
            None => self.blocks.push_mut(Vec::with_capacity(BLOCK)).push(item),
        }
    }

    pub fn swap_remove(&mut self, place: usize) -> Option<T> {
        let last = self.blocks.last_mut()?.pop()?;
        self.blocks.pop_if(|block| block.is_empty());
        Some(if place < self.len() { std::mem::replace(&mut self[place], last) } else { last })
    }
}

impl<T> Index<usize> for Slab<T> {
    type Output = T;

    fn index(&self, place: usize) -> &T {
        &self.blocks[place / BLOCK][place % BLOCK]
    }
}

impl<T> IndexMut<usize> for Slab<T> {
    fn index_mut(&mut self, place: usize) -> &mut T {
        &mut self.blocks[place / BLOCK][place % BLOCK]
    }
}
