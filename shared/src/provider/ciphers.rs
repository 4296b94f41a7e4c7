//! The ciphers of the language, forwards for a sender and backwards for a receiver.

use aws_lc_rs::aead::{AES_128_GCM, AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::cipher::{
    AES_128, AES_192, AES_256, DecryptionContext, EncryptionContext, PaddedBlockDecryptingKey,
    PaddedBlockEncryptingKey, UnboundCipherKey,
};
use aws_lc_rs::iv::FixedLength;
use cbc::cipher::block_padding::NoPadding;
use cbc::cipher::{BlockModeDecrypt, BlockModeEncrypt, KeyIvInit};
use des::TdesEde3;

#[derive(Clone, Copy)]
pub(super) enum Cipher {
    /// Gives the ciphertext and then its tag.
    AesGcm,
    /// Pads as PKCS #7 does.
    AesCbc,
    /// Pads with zeros.
    Des3Cbc,
}

#[derive(Clone, Copy)]
pub(super) struct Keying<'a> {
    pub key: &'a [u8],
    /// Or the nonce.
    pub iv: &'a [u8],
    pub associated: &'a [u8],
}

type Outcome<T> = Result<T, &'static str>;

const DES_BLOCK: usize = 8;

impl Cipher {
    /// By the name of its function.
    pub fn named(name: &str) -> Option<Cipher> {
        match name {
            "aes_gcm" => Some(Cipher::AesGcm),
            "aes_cbc" => Some(Cipher::AesCbc),
            "des3_cbc" => Some(Cipher::Des3Cbc),
            _ => None,
        }
    }

    pub fn seal(self, keying: Keying<'_>, mut bytes: Vec<u8>) -> Outcome<Vec<u8>> {
        let failed = "the text is too long";
        match self {
            Cipher::AesGcm => {
                let (key, nonce) = keying.for_gcm()?;
                key.seal_in_place_append_tag(nonce, Aad::from(keying.associated), &mut bytes).or(Err(failed))?;
            }
            Cipher::AesCbc => {
                let (key, iv) = keying.for_aes_cbc()?;
                let key = PaddedBlockEncryptingKey::cbc_pkcs7(key).or(Err(failed))?;
                key.less_safe_encrypt(&mut bytes, EncryptionContext::Iv128(iv)).or(Err(failed))?;
            }
            Cipher::Des3Cbc => {
                bytes.resize(bytes.len().next_multiple_of(DES_BLOCK), 0);
                bytes = keying.for_des::<cbc::Encryptor<TdesEde3>>()?.encrypt_padded_vec::<NoPadding>(&bytes);
            }
        }
        Ok(bytes)
    }

    pub fn open(self, keying: Keying<'_>, mut bytes: Vec<u8>) -> Option<Vec<u8>> {
        match self {
            Cipher::AesGcm => {
                let (key, nonce) = keying.for_gcm().ok()?;
                Some(key.open_in_place(nonce, Aad::from(keying.associated), &mut bytes).ok()?.to_vec())
            }
            Cipher::AesCbc => {
                let (key, iv) = keying.for_aes_cbc().ok()?;
                let key = PaddedBlockDecryptingKey::cbc_pkcs7(key).ok()?;
                Some(key.decrypt(&mut bytes, DecryptionContext::Iv128(iv)).ok()?.to_vec())
            }
            Cipher::Des3Cbc => {
                let cipher = keying.for_des::<cbc::Decryptor<TdesEde3>>().ok()?;
                let mut plain = cipher.decrypt_padded_vec::<NoPadding>(&bytes).ok()?;
                plain.truncate(plain.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1));
                Some(plain)
            }
        }
    }
}

impl Keying<'_> {
    fn for_gcm(self) -> Outcome<(LessSafeKey, Nonce)> {
        let key = UnboundKey::new(if self.key.len() == 16 { &AES_128_GCM } else { &AES_256_GCM }, self.key);
        let key = LessSafeKey::new(key.or(Err("its key must have 16 or 32 bytes"))?);
        Ok((key, Nonce::try_assume_unique_for_key(self.iv).or(Err("its nonce must have 12 bytes"))?))
    }

    fn for_aes_cbc(self) -> Outcome<(UnboundCipherKey, FixedLength<16>)> {
        let algorithm = match self.key.len() {
            16 => &AES_128,
            24 => &AES_192,
            32 => &AES_256,
            _ => return Err("its key must have 16, 24 or 32 bytes"),
        };
        let key = UnboundCipherKey::new(algorithm, self.key).or(Err("its key cannot be used"))?;
        Ok((key, self.iv.try_into().or(Err("its IV must have 16 bytes"))?))
    }

    fn for_des<Mode: KeyIvInit>(self) -> Outcome<Mode> {
        let key = match self.key.len() {
            16 => [self.key, &self.key[..DES_BLOCK]].concat(),
            24 => self.key.to_vec(),
            _ => return Err("its key must have 16 or 24 bytes"),
        };
        Mode::new_from_slices(&key, self.iv).or(Err("its IV must have 8 bytes"))
    }
}
