//! libp2p's TLS handshake for TCP, with two changes to its settings: AES-GCM comes first, because
//! it is several times faster than ChaCha20 on processors with AES instructions, and
//! `SSLKEYLOGFILE` is ignored. Certificates are made and checked by libp2p itself.

use std::{io, iter, net::Ipv4Addr, sync::Arc};

use futures::{AsyncRead, AsyncWrite, FutureExt, future::BoxFuture};
use futures_rustls::{
    TlsAcceptor, TlsConnector, TlsStream,
    rustls::{
        self, CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName,
        ServerConfig, SignatureScheme,
        client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        pki_types::{CertificateDer, ServerName, UnixTime},
        server::danger::{ClientCertVerified, ClientCertVerifier},
        sign::{CertifiedKey, SingleCertAndKey},
    },
};
use libp2p::{
    PeerId,
    core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade, UpgradeInfo},
    identity::Keypair,
    tls::certificate,
};

use super::coalesce::Coalesced;

#[derive(Clone)]
pub(super) struct Tls {
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
}

impl Tls {
    pub(super) fn new(identity: &Keypair) -> io::Result<Self> {
        let (certificate, key) = certificate::generate(identity).map_err(io::Error::other)?;
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let build = || {
            let key = provider.key_provider.load_private_key(key)?;
            let own = Arc::new(SingleCertAndKey::from(CertifiedKey::new(
                vec![certificate],
                key,
            )));
            let mut client = ClientConfig::builder_with_provider(provider.clone())
                .with_protocol_versions(&[&rustls::version::TLS13])?
                .dangerous()
                .with_custom_certificate_verifier(Arc::new(PeerVerifier))
                .with_client_cert_resolver(own.clone());
            client.alpn_protocols = vec![b"libp2p".to_vec()];
            client.resumption = rustls::client::Resumption::disabled();
            let mut server = ServerConfig::builder_with_provider(provider.clone())
                .with_protocol_versions(&[&rustls::version::TLS13])?
                .with_client_cert_verifier(Arc::new(PeerVerifier))
                .with_cert_resolver(own);
            server.alpn_protocols = client.alpn_protocols.clone();
            server.send_tls13_tickets = 0;
            Ok::<_, rustls::Error>(Self {
                client: client.into(),
                server: server.into(),
            })
        };
        build().map_err(io::Error::other)
    }
}

type Handshake<C> = BoxFuture<'static, io::Result<(PeerId, Coalesced<C>)>>;

fn identified<C>(stream: TlsStream<C>) -> io::Result<(PeerId, Coalesced<C>)> {
    let Some([presented]) = stream.get_ref().1.peer_certificates() else {
        return Err(io::Error::other(
            "the peer must present exactly one certificate",
        ));
    };
    let peer = certificate::parse(presented)
        .map_err(io::Error::other)?
        .peer_id();
    Ok((peer, Coalesced::new(stream)))
}

impl UpgradeInfo for Tls {
    type Info = &'static str;
    type InfoIter = iter::Once<&'static str>;

    fn protocol_info(&self) -> Self::InfoIter {
        iter::once("/tls/1.0.0")
    }
}

impl<C: AsyncRead + AsyncWrite + Send + Unpin + 'static> InboundConnectionUpgrade<C> for Tls {
    type Output = (PeerId, Coalesced<C>);
    type Error = io::Error;
    type Future = Handshake<C>;

    fn upgrade_inbound(self, socket: C, _: Self::Info) -> Handshake<C> {
        TlsAcceptor::from(self.server)
            .accept(socket)
            .map(|done| identified(done?.into()))
            .boxed()
    }
}

impl<C: AsyncRead + AsyncWrite + Send + Unpin + 'static> OutboundConnectionUpgrade<C> for Tls {
    type Output = (PeerId, Coalesced<C>);
    type Error = io::Error;
    type Future = Handshake<C>;

    fn upgrade_outbound(self, socket: C, _: Self::Info) -> Handshake<C> {
        // An address in place of a name keeps the name extension out, as libp2p requires.
        let nameless = ServerName::from(Ipv4Addr::UNSPECIFIED);
        let connecting = TlsConnector::from(self.client).connect(nameless, socket);
        connecting.map(|done| identified(done?.into())).boxed()
    }
}

/// Accepts any peer that proves it holds the libp2p key in its certificate. Whether that peer
/// matters is decided later, from the TTP's certificates.
#[derive(Debug)]
struct PeerVerifier;

fn parse<'a>(der: &'a CertificateDer) -> Result<certificate::P2pCertificate<'a>, rustls::Error> {
    certificate::parse(der).map_err(|_| CertificateError::BadEncoding.into())
}

/// The methods that rustls asks of both ends.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            presented: &CertificateDer,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            parse(presented)?
                .verify_signature(signed.scheme, message, signed.signature())
                .map(|()| HandshakeSignatureValid::assertion())
                .map_err(|_| CertificateError::BadSignature.into())
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![
                SignatureScheme::ECDSA_NISTP256_SHA256,
                SignatureScheme::ED25519,
            ]
        }
    };
}

impl ServerCertVerifier for PeerVerifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        parse(presented).map(|_| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for PeerVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        presented: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        parse(presented).map(|_| ClientCertVerified::assertion())
    }

    signature_checks!();
}
