# AES-256-GCM from libcrypto, in place, with one context reused for the life of a key.
#
# The nonce is the datagram's 12-byte header, masked with a salt. The header holds a counter, so no
# nonce repeats; and since a changed nonce fails the tag, the header needs no separate pass.

cdef extern from "<openssl/evp.h>" nogil:
    enum:
        EVP_CTRL_GCM_GET_TAG
        EVP_CTRL_GCM_SET_TAG

    ctypedef struct EVP_CIPHER_CTX
    ctypedef struct EVP_CIPHER

    const EVP_CIPHER* EVP_aes_256_gcm()
    EVP_CIPHER_CTX* EVP_CIPHER_CTX_new()
    void EVP_CIPHER_CTX_free(EVP_CIPHER_CTX* context)
    int EVP_CIPHER_CTX_ctrl(EVP_CIPHER_CTX* context, int request, int size, void* data)
    int EVP_CipherInit_ex(
        EVP_CIPHER_CTX* context,
        const EVP_CIPHER* cipher,
        void* engine,
        const uint8_t* key,
        const uint8_t* nonce,
        int encrypt,
    )
    int EVP_CipherUpdate(
        EVP_CIPHER_CTX* context, uint8_t* output, int* written, const uint8_t* data, int length
    )
    int EVP_CipherFinal_ex(EVP_CIPHER_CTX* context, uint8_t* output, int* written)

cdef enum:
    KEY_LENGTH = 32
    NONCE_LENGTH = 12
    TAG_LENGTH = 16
    SAME_DIRECTION = -1

SECRET_LENGTH = KEY_LENGTH + NONCE_LENGTH


@cython.final
cdef class Cipher:
    """One direction of a session. A datagram is the header, `length` bytes of text, and the tag."""

    cdef EVP_CIPHER_CTX* context
    cdef uint8_t salt[NONCE_LENGTH]

    def __cinit__(self, bytes secret, bint sealing):
        cdef const uint8_t* key = secret
        if len(secret) != SECRET_LENGTH:
            raise ValueError(f"a secret has {SECRET_LENGTH} bytes")
        memcpy(self.salt, key + KEY_LENGTH, NONCE_LENGTH)
        self.context = EVP_CIPHER_CTX_new()
        if self.context == NULL:
            raise MemoryError
        if EVP_CipherInit_ex(self.context, EVP_aes_256_gcm(), NULL, key, NULL, sealing) != 1:
            raise RuntimeError("libcrypto does not offer AES-256-GCM")

    def __dealloc__(self):
        EVP_CIPHER_CTX_free(self.context)

    cdef inline bint transform(self, uint8_t* datagram, int length) noexcept nogil:
        cdef uint8_t nonce[NONCE_LENGTH]
        cdef uint8_t* text = datagram + NONCE_LENGTH
        cdef int index, written
        for index in range(NONCE_LENGTH):
            nonce[index] = datagram[index] ^ self.salt[index]
        return (
            EVP_CipherInit_ex(self.context, NULL, NULL, NULL, nonce, SAME_DIRECTION) == 1
            and EVP_CipherUpdate(self.context, text, &written, text, length) == 1
        )

    cdef void seal(self, uint8_t* datagram, int length) noexcept nogil:
        cdef uint8_t* tag = datagram + NONCE_LENGTH + length
        cdef int written
        if not (
            self.transform(datagram, length)
            and EVP_CipherFinal_ex(self.context, tag, &written) == 1
            and EVP_CIPHER_CTX_ctrl(self.context, EVP_CTRL_GCM_GET_TAG, TAG_LENGTH, tag) == 1
        ):
            memset(datagram + NONCE_LENGTH, 0, length + TAG_LENGTH)  # never let plain text out

    cdef bint open(self, uint8_t* datagram, int length) noexcept nogil:
        cdef uint8_t* tag = datagram + NONCE_LENGTH + length
        cdef int written
        return (
            self.transform(datagram, length)
            and EVP_CIPHER_CTX_ctrl(self.context, EVP_CTRL_GCM_SET_TAG, TAG_LENGTH, tag) == 1
            and EVP_CipherFinal_ex(self.context, tag, &written) == 1
        )
