package httpapi

import (
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
)

// access says who may use a route.
type access int

const (
	// anyone is for routes that tell nothing about the log or the members.
	anyone access = iota
	// clients have the token, if there is one, and are no page of another origin.
	clients
)

func (a *API) guarded(who access, serve handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		err := a.admit(who, w.Header(), r)
		if err == nil {
			err = serve(w, r)
		}
		if err != nil {
			writeError(w, err)
		}
	})
}

func (a *API) admit(who access, answer http.Header, r *http.Request) error {
	switch {
	// A page whose DNS name now points here is of the same origin, but has no token.
	case a.cfg.Token == "" && !IsLoopback((&url.URL{Host: r.Host}).Hostname()):
		return refuse(http.StatusForbidden, "a node without a token answers only to localhost and loopback addresses; use one, or set token_file")
	case who == anyone:
		return nil
	case fromForeignPage(r):
		return refuse(http.StatusForbidden, "a web page of another origin may not use this node")
	case a.cfg.Token != "" && !hasToken(r, a.cfg.Token):
		answer.Set("WWW-Authenticate", "Bearer")
		answer.Set("Connection", "close") // strangers keep no connection
		return refuse(http.StatusUnauthorized, "the token is missing or wrong; send the header Authorization: Bearer TOKEN")
	}
	return a.checkRoom(answer)
}

// IsLoopback reports whether a host can only mean this machine, whatever DNS says.
func IsLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return err == nil && ip.IsLoopback() || strings.EqualFold(host, "localhost")
}

// fromForeignPage is the check of http.CrossOriginProtection, which exempts GET. Here a
// GET can hold a stream or start a profile.
func fromForeignPage(r *http.Request) bool {
	if site := r.Header.Get("Sec-Fetch-Site"); site != "" {
		return site != "same-origin" && site != "none"
	}
	origin := r.Header.Get("Origin")
	return origin != "" && origin != "http://"+r.Host && origin != "https://"+r.Host
}

func hasToken(r *http.Request, token string) bool {
	scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	// Hashing first hides the token's length as well.
	got, want := sha256.Sum256([]byte(strings.TrimSpace(given))), sha256.Sum256([]byte(token))
	return strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare(got[:], want[:]) == 1
}
