module nodeimage.dev/e2e/readers

go 1.26.8

require gopkg.in/yaml.v3 v3.0.1

tool nodeimage.dev/e2e/readers
