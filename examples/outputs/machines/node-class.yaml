# The parts of a Karpenter node class that concern the image. Add your role, subnets and security groups.
apiVersion: karpenter.k8s.aws/v1
kind: EC2NodeClass
metadata:
  name: workers
spec:
  amiFamily: Custom
  amiSelectorTerms:
    - id: ${WORKERS_REFERENCE}
  tags:
    image-version: ${WORKERS_VERSION}
