// Command registry serves go-containerregistry's in-memory registry, with its referrers API, behind TLS and a password.
package main

import (
	"flag"
	"io"
	"log"
	"net/http"

	"github.com/google/go-containerregistry/pkg/registry"
)

func main() {
	address := flag.String("listen", "127.0.0.1:5000", "the address to listen on")
	certificate := flag.String("certificate", "", "the server's certificate")
	key := flag.String("key", "", "its private key")
	login := flag.String("login", "", "the one user:password that is accepted")
	flag.Parse()

	quiet := log.New(io.Discard, "", 0)
	handler := registry.New(registry.WithReferrersSupport(true), registry.Logger(quiet))
	log.Fatal(http.ListenAndServeTLS(*address, *certificate, *key, requireLogin(*login, handler)))
}

func requireLogin(login string, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if user, password, _ := r.BasicAuth(); user+":"+password != login {
			w.Header().Set("WWW-Authenticate", `Basic realm="test"`)
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		next.ServeHTTP(w, r)
	})
}
