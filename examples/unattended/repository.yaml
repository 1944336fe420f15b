apiVersion: nodeimage.dev/v1alpha1
kind: NodeImageRepository
metadata:
  name: default
spec:
  url: https://images.example.com
  signingIntents:
    - name: release
      keys:
        - pem: |
            -----BEGIN PUBLIC KEY-----
            MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAE2WermYiyoYu7Cn6ObkH0vsvyeQWW
            D2IF1QBZAi8Zh6rCcLhc6bx69gHfCtCN3PN9uYwmYjqcgeGjJXHUgPOQyA==
            -----END PUBLIC KEY-----
  # The range passes over this version, and no rollout begins towards it.
  revokedImages:
    - {image: v2.24.1, reason: boots with a debug shell}
