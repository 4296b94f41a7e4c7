//! Why a connection could not be opened, and how to mend that.

use sqlx::postgres::PgConnectOptions;

use crate::store::sql::StoreError;

const REISSUE: &str = "issue the server's certificate again, from an authority of your own and with its name as an \
    extension: `openssl x509 -req … -extfile <(echo subjectAltName=DNS:HOST)`";

/// A part of the driver's error, with the cause and the fix.
const CAUSES: [(&str, &str, &str); 9] = [
    ("UnsupportedCertVersion", "its certificate is of X.509 version 1, which TLS libraries are giving up", REISSUE),
    (
        "CaUsedAsEndEntity",
        "its certificate is marked as an authority's, as `openssl req -x509` makes them",
        "it cannot be its own `sslrootcert`; write `sslmode=require` with no `sslrootcert`, which encrypts and does not \
         check it, or make it again with `-addext basicConstraints=critical,CA:FALSE -addext subjectAltName=DNS:HOST`",
    ),
    (
        "UnknownIssuer",
        "its certificate is not from a trusted authority",
        "give the authority that signed it in the URL's `sslrootcert`",
    ),
    ("BadSignature", "its certificate was not signed by the authority in `sslrootcert`", "give the right one"),
    (
        "not valid for name",
        "its certificate is for another name",
        "connect by a name in its subjectAltName; the common name does not count",
    ),
    ("expired", "its certificate has expired", "renew it"),
    ("does not support TLS", "it does not speak TLS", "turn `ssl` on there, or lower the URL's `sslmode`"),
    (
        "unsupported startup parameter",
        "its pooler refuses the URL's `options`",
        "set them on the role instead, with ALTER ROLE … SET",
    ),
    ("Connection refused", "the connection was refused", "see that PostgreSQL runs, and listens there"),
];

pub fn name_of(host: &PgConnectOptions) -> String {
    let place = host.get_socket().map_or_else(|| host.get_host().to_owned(), |socket| socket.display().to_string());
    format!("{place}:{}", host.get_port())
}

pub fn failure(host: &PgConnectOptions, error: &StoreError) -> String {
    let said = error.to_string();
    // The driver reads the client's certificate before it dials, and reports the server's as an error of the stream.
    if matches!(error, StoreError::Database(sqlx::Error::Tls(_))) && said.contains("UnsupportedCertVersion") {
        return "the URL's `sslcert` is of X.509 version 1, which TLS libraries are giving up; issue it again with an \
            extension: `openssl x509 -req … -extfile <(echo extendedKeyUsage=clientAuth)`"
            .to_owned();
    }
    let known = CAUSES.iter().find(|(part, ..)| said.contains(part));
    format!("{}: {}", name_of(host), known.map_or(said, |(_, cause, fix)| format!("{cause}; {fix}")))
}
