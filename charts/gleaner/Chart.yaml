apiVersion: v2
name: gleaner
description: Reclaims disk space across a fleet, a few nodes at a time
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.34.0-0"
