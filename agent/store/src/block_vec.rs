//! The container for the index's entries.

use std::ops::{Index, IndexMut};

const ITEMS_PER_BLOCK: usize = 128;

/// A vector that grows and shrinks one block at a time.
///
/// It never has more than one block of spare capacity. Growing it copies no item, so readers that are waiting for
/// the index's lock are not held up.
pub struct BlockVec<T> {
    /// Every block but the last is full, and none is empty.
    blocks: Vec<Vec<T>>,
}

impl<T> Default for BlockVec<T> {
    fn default() -> Self {
        Self { blocks: Vec::new() }
    }
}

impl<T> BlockVec<T> {
    pub fn len(&self) -> usize {
        match self.blocks.split_last() {
            Some((last_block, full_blocks)) => full_blocks.len() * ITEMS_PER_BLOCK + last_block.len(),
            None => 0,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.blocks.iter().flatten()
    }

    pub fn push(&mut self, item: T) {
        match self.blocks.last_mut() {
            Some(last_block) if last_block.len() < ITEMS_PER_BLOCK => last_block.push(item),
            _ => {
                let mut new_block = Vec::with_capacity(ITEMS_PER_BLOCK);
                new_block.push(item);
                self.blocks.push(new_block);
            }
        }
    }

    /// Removes the item at `position`, and moves the last item into its place. Returns `None` if the vector is empty.
    pub fn swap_remove(&mut self, position: usize) -> Option<T> {
        let last_item = self.blocks.last_mut()?.pop()?;
        self.blocks.pop_if(|block| block.is_empty());
        if position < self.len() { Some(std::mem::replace(&mut self[position], last_item)) } else { Some(last_item) }
    }
}

impl<T> Index<usize> for BlockVec<T> {
    type Output = T;

    fn index(&self, position: usize) -> &T {
        &self.blocks[position / ITEMS_PER_BLOCK][position % ITEMS_PER_BLOCK]
    }
}

impl<T> IndexMut<usize> for BlockVec<T> {
    fn index_mut(&mut self, position: usize) -> &mut T {
        &mut self.blocks[position / ITEMS_PER_BLOCK][position % ITEMS_PER_BLOCK]
    }
}
