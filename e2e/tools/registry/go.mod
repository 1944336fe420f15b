module nodeimage.dev/e2e/registry

go 1.26.8

require github.com/google/go-containerregistry v0.22.1

tool nodeimage.dev/e2e/registry
