//! Hashes, HMACs, and the ways to spell their results.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE, URL_SAFE_NO_PAD};
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use hmac::digest::Digest;
use hmac::{EagerHash, Hmac, KeyInit, Mac, SimpleHmac};
use md5::Md5;
use serde::Deserialize;
use sha1::Sha1;
use sha2::{Sha256, Sha384, Sha512};
use sha3::Sha3_256;

const BASE64_WITH_ANY_PADDING: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Hash {
    Md5,
    Sha1,
    Sha256,
    Sha384,
    Sha512,
    Sha3_256,
}

impl Hash {
    /// An HMAC if there is a key.
    pub fn of(self, key: Option<&[u8]>, bytes: &[u8]) -> Vec<u8> {
        match self {
            Hash::Md5 => digest::<Md5>(key, bytes),
            Hash::Sha1 => digest::<Sha1>(key, bytes),
            Hash::Sha256 => digest::<Sha256>(key, bytes),
            Hash::Sha384 => digest::<Sha384>(key, bytes),
            Hash::Sha512 => digest::<Sha512>(key, bytes),
            Hash::Sha3_256 => match key {
                Some(key) => mac::<SimpleHmac<Sha3_256>>(key, bytes),
                None => Sha3_256::digest(bytes).to_vec(),
            },
        }
    }
}

fn digest<D: EagerHash + Digest>(key: Option<&[u8]>, bytes: &[u8]) -> Vec<u8> {
    key.map_or_else(|| <D as Digest>::digest(bytes).to_vec(), |key| mac::<Hmac<D>>(key, bytes))
}

fn mac<M: Mac + KeyInit>(key: &[u8], bytes: &[u8]) -> Vec<u8> {
    let mac = <M as KeyInit>::new_from_slice(key).expect("HMAC takes a key of any length");
    mac.chain_update(bytes).finalize().into_bytes().to_vec()
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum DigestFormat {
    #[default]
    Hex,
    UpperHex,
    Base64,
    Base64url,
    Base64urlPadded,
}

impl DigestFormat {
    pub fn encode(self, digest: &[u8]) -> String {
        match self {
            Self::Hex => hex::encode(digest),
            Self::UpperHex => hex::encode_upper(digest),
            Self::Base64 => STANDARD.encode(digest),
            Self::Base64url => URL_SAFE_NO_PAD.encode(digest),
            Self::Base64urlPadded => URL_SAFE.encode(digest),
        }
    }

    pub fn decode(self, text: &str) -> Option<Vec<u8>> {
        match self {
            Self::Hex | Self::UpperHex => hex::decode(text).ok(),
            Self::Base64 => BASE64_WITH_ANY_PADDING.decode(text).ok(),
            Self::Base64url => URL_SAFE_NO_PAD.decode(text).ok(),
            Self::Base64urlPadded => URL_SAFE.decode(text).ok(),
        }
    }
}
