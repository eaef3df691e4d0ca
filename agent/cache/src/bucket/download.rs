//! Reads a blob's bytes from its S3 object, and checks each frame as it arrives.

use futures::{StreamExt, TryStreamExt};
use gleaner_store::frame;
use object_store::{GetOptions, GetRange};

use super::Bucket;
use super::object::{self, ObjectName};
use crate::shard::ReadStart;
use crate::{Body, Error};

impl Bucket {
    /// Reads a blob from `offset` on. Returns `None` if S3 answers 404.
    ///
    /// The first frame is read before this returns, so damage in it is this call's error. Damage in a later frame ends
    /// the stream, and is added to `reported_damage`.
    pub(super) async fn download(&self, name: &ObjectName, blob_size: u64, offset: u64) -> Result<Option<Body>, Error> {
        let frame_count = frame::count(blob_size);
        let start = ReadStart::new(offset, frame_count);
        let range = GetRange::Offset(object::frame_offset(start.frame_number));
        let options = GetOptions::new().with_range(Some(range));
        let object_bytes = match self.s3.get_opts(&name.path(&self.prefix), options).await {
            Ok(found) => found.into_stream().map_err(Error::from).boxed(),
            Err(object_store::Error::NotFound { .. }) => return Ok(None),
            Err(error) => return Err(error.into()),
        };

        let mut frames = object::decode_frames(name, blob_size, start.frame_number, object_bytes);
        let first_frame = frames.try_next().await?.unwrap_or_default();
        let first_chunk = start.skip_to_offset(&first_frame);
        if start.frame_number + 1 == frame_count {
            return Ok(Some(Body::Whole(first_chunk)));
        }

        let reported_damage = self.reported_damage.clone();
        let name = name.clone();
        let later_frames = frames.inspect_err(move |error| {
            if *error == Error::Damaged {
                reported_damage.lock().push(name.clone());
            }
        });
        Ok(Some(Body::starting_with(first_chunk, later_frames)))
    }
}
