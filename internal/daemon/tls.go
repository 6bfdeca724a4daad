package daemon

import (
	"crypto/tls"
	"log/slog"
	"sync"
	"time"

	"mitos.run/mitos/api"
	"mitos.run/mitos/internal/util/textfile"
)

// renewalInterval is how often the certificate and its key are read again, so that a renewed certificate needs no restart.
const renewalInterval = time.Second

// tls returns the API's TLS settings, or nil for plain HTTP.
func (c Config) tls(addr address, log *slog.Logger) (*tls.Config, error) {
	const remedy = "Give a PEM certificate chain as --tls-cert, its key as --tls-key, and HOST:PORT as --addr."
	switch {
	case c.TLSCert == "" && c.TLSKey == "":
		if addr.public() {
			log.Warn("tokens and secrets cross the network in the clear; give --tls-cert and --tls-key, or put a TLS proxy in front")
		}
		return nil, nil
	case c.TLSCert == "" || c.TLSKey == "" || addr.tcp == "":
		return nil, api.Invalid("TLS settings", "TLS needs a certificate, a key and a TCP address", remedy)
	}
	current, err := c.readCertificate()
	if err != nil {
		return nil, api.Invalid("TLS settings", err.Error(), remedy)
	}
	var mu sync.Mutex
	read := time.Now()
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(read) > renewalInterval {
			// While only one of the two files has been replaced, the pair does not load, and the old certificate stays in use.
			if renewed, err := c.readCertificate(); err == nil {
				current = renewed
			}
			read = time.Now()
		}
		return current, nil
	}}, nil
}

func (c Config) readCertificate() (*tls.Certificate, error) {
	chain, err := textfile.Read(c.TLSCert)
	if err != nil {
		return nil, err
	}
	key, err := textfile.Read(c.TLSKey)
	if err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(chain, key)
	return &pair, err
}
