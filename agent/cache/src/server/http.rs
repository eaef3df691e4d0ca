//! The HTTP cache protocol of Bazel, ccache, sccache and Gradle.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use gleaner_store::{Key, Kind};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use hyper::header::{ALLOW, CONTENT_LENGTH, CONTENT_TYPE, EXPECT, HeaderValue, USER_AGENT, WWW_AUTHENTICATE};
use hyper::http::request::Parts;
use hyper::{Method, Request, Response, StatusCode};
use parking_lot::Mutex;

use super::budget::Share;
use super::{Reply, Server, reply, webdav};
use crate::access::Rights;
use crate::body::{WHOLE, impatient};
use crate::wire::{Outgoing, from_http};
use crate::{Content, Error, Event, keys};

/// How long the rest of a refused upload is read for, so that the client gets to see the refusal.
const LINGER: Duration = Duration::from_secs(5);

/// A request's body, which comes back here if the store stops reading it.
type Upload = Arc<Mutex<Incoming>>;

pub async fn answer(server: &Server, rights: Rights, request: Request<Incoming>) -> Reply {
    let (head, body) = request.into_parts();
    let upload = (!body.is_end_stream()).then(|| Arc::new(Mutex::new(body)));
    let reply = route(server, rights, &head, upload.as_ref()).await.unwrap_or_else(|error| {
        server.counters().count((&error).into());
        let is_gradle = head.headers.get(USER_AGENT).is_some_and(|agent| agent.as_bytes().starts_with(b"Gradle/"));
        // Any other failure turns Gradle's cache off for the rest of the build.
        let status = match error {
            Error::Full(_) | Error::Unavailable(_) if is_gradle && head.method == Method::PUT => {
                StatusCode::PAYLOAD_TOO_LARGE
            }
            Error::Unavailable(_) if is_gradle => StatusCode::NOT_FOUND,
            _ => error.status(),
        };
        reply(status, error)
    });
    let unread = upload.and_then(Arc::into_inner).map(Mutex::into_inner).filter(|body| !body.is_end_stream());
    if let Some(mut body) = unread.filter(|_| !reply.status().is_success() && !head.headers.contains_key(EXPECT)) {
        tokio::spawn(tokio::time::timeout(LINGER, async move { while let Some(Ok(_)) = body.frame().await {} }));
    }
    reply
}

pub fn refuse(server: &Server, rights: Rights, needed: Rights) -> Option<Reply> {
    let mut refusal = reply(StatusCode::UNAUTHORIZED, rights.refusal(needed)?);
    refusal.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"gleaner\""));
    server.counters().count(Event::Unauthorized);
    Some(refusal)
}

async fn route(server: &Server, rights: Rights, head: &Parts, upload: Option<&Upload>) -> Result<Reply, Error> {
    let (method, path) = (head.method.as_str(), head.uri.path());
    let needed = if matches!(method, "PUT" | "DELETE" | "MKCOL") { Rights::Write } else { Rights::Read };
    if let Some(refusal) = refuse(server, rights, needed) {
        return Ok(refusal);
    }
    match method {
        "MKCOL" => return Ok(reply(StatusCode::CREATED, "")),
        "PROPFIND" if path.ends_with('/') => return Ok(webdav::properties(path, None)),
        _ => {}
    }
    let key = keys::from_path(path)?;
    let missing = || reply(StatusCode::NOT_FOUND, "");
    Ok(match method {
        "GET" => server.front.read(&key, 0).await?.map_or_else(missing, |blob| found(blob.stat.size, blob.body.into())),
        "HEAD" => size(server, &key).await?.map_or_else(missing, |size| found(size, Outgoing::Whole(None))),
        "PROPFIND" => size(server, &key).await?.map_or_else(missing, |size| webdav::properties(path, Some(size))),
        "PUT" => put(server, &key, rights, upload).await.map(|()| Response::new(Outgoing::Whole(None)))?,
        // Content may be leased to another client, and can never be wrong.
        "DELETE" if key.kind() != Kind::Content => match server.front.delete(&key).await? {
            true => reply(StatusCode::NO_CONTENT, ""),
            false => missing(),
        },
        _ => {
            let allowed = if key.kind() == Kind::Content { "GET, HEAD, PUT" } else { "GET, HEAD, PUT, DELETE" };
            let mut refusal = reply(StatusCode::METHOD_NOT_ALLOWED, format!("use one of {allowed}"));
            refusal.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
            refusal
        }
    })
}

pub fn found(size: u64, body: Outgoing) -> Reply {
    let mut reply = Response::new(body);
    reply.headers_mut().insert(CONTENT_LENGTH, size.into());
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
    reply
}

async fn size(server: &Server, key: &Key) -> Result<Option<u64>, Error> {
    if key.kind() == Kind::Action {
        return Ok(server.front.read(key, 0).await?.map(|blob| blob.stat.size));
    }
    let size = server.front.sizes(std::slice::from_ref(key)).await?.pop().flatten();
    server.counters().count(if size.is_some() { Event::Hit } else { Event::Miss });
    Ok(size)
}

async fn put(server: &Server, key: &Key, rights: Rights, upload: Option<&Upload>) -> Result<(), Error> {
    let size = upload.map_or(Some(0), |body| body.lock().size_hint().exact());
    if size.is_some_and(|size| size > server.largest()) {
        return Err(gleaner_store::Error::TooLarge(server.largest()).into());
    }
    let small = size.filter(|size| *size <= WHOLE as u64);
    let _turn =
        server.budget.take(small.map_or(Share::Streams, |_| Share::Writes), small.unwrap_or(WHOLE as u64 / 2)).await?;
    let upload = upload.cloned();
    let chunks = stream::poll_fn(move |context| {
        let Some(body) = &upload else { return None.into() };
        from_http(&mut *body.lock(), Error::Invalid).poll_next_unpin(context)
    });
    server.front.write(key, Content::gather(size, impatient(chunks)).await?, rights == Rights::VouchedWrite).await
}
