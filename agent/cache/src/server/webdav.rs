//! Replies to WebDAV's `PROPFIND`, with as much as sccache needs. The store has no folders, so every folder exists.

use hyper::StatusCode;

use super::reply::{self, Reply};

pub fn folder_properties(path: &str) -> Reply {
    multistatus(path, "<D:resourcetype><D:collection/></D:resourcetype>")
}

pub fn blob_properties(path: &str, size: u64) -> Reply {
    multistatus(path, &format!("<D:resourcetype/><D:getcontentlength>{size}</D:getcontentlength>"))
}

/// Wraps the XML of some properties in a whole reply.
fn multistatus(path: &str, properties: &str) -> Reply {
    let href = path.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let xml = format!(
        "<?xml version=\"1.0\" encoding=\"utf-8\"?><D:multistatus xmlns:D=\"DAV:\">\
         <D:response><D:href>{href}</D:href><D:propstat>\
         <D:prop>{properties}<D:getlastmodified>Thu, 01 Jan 1970 00:00:00 GMT</D:getlastmodified></D:prop>\
         <D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response></D:multistatus>"
    );
    reply::document(StatusCode::MULTI_STATUS, "application/xml; charset=utf-8", xml)
}
