apiVersion: v2
name: payhook
description: Outbound webhook delivery for payment platforms
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.25.0-0"
