// Package release uses the last commit as a newcomer would, outside the
// checkout: it installs the command, requires the library from a new module, builds
// for other systems and follows the README.
//
// TestRelease compiles everything several times, and so runs only if DBFT_RELEASE_TEST
// is set. It reaches no host but the module proxy, and that only for modules which
// are not in the cache.
package release
