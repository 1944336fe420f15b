# Made by charts/generate from health.lua. Do not edit.
apiVersion: v1
kind: ConfigMap
metadata:
  name: argocd-cm
data:
  resource.customizations.health.nodeimage.dev_NodeImage: |
    -- Argo CD's health check for every kind of nodeimage.dev.
    -- luacheck: read globals obj

    local status = obj.status or {}
    if status.observedGeneration == nil or status.observedGeneration ~= obj.metadata.generation then
      return { status = "Progressing", message = "Waiting for the operator to see this generation" }
    end

    local conditions = {}
    for _, condition in ipairs(status.conditions or {}) do
      conditions[condition.type] = condition
    end
    local ready, fresh, stalled = conditions.Ready or {}, conditions.Fresh or {}, conditions.Stalled or {}

    local function health(word, condition)
      return { status = word, message = (condition.reason or "Progressing") .. ": " .. (condition.message or "") }
    end

    if stalled.status == "True" then
      return health(stalled.reason == "Suspended" and "Suspended" or "Degraded", stalled)
    end
    if ready.status == "True" then
      -- A failed re-check leaves the verified result standing, so it only shows in the message.
      return health("Healthy", fresh.status == "False" and fresh or ready)
    end
    return health("Progressing", ready)
  resource.customizations.health.nodeimage.dev_NodeImageRepository: |
    -- Argo CD's health check for every kind of nodeimage.dev.
    -- luacheck: read globals obj

    local status = obj.status or {}
    if status.observedGeneration == nil or status.observedGeneration ~= obj.metadata.generation then
      return { status = "Progressing", message = "Waiting for the operator to see this generation" }
    end

    local conditions = {}
    for _, condition in ipairs(status.conditions or {}) do
      conditions[condition.type] = condition
    end
    local ready, fresh, stalled = conditions.Ready or {}, conditions.Fresh or {}, conditions.Stalled or {}

    local function health(word, condition)
      return { status = word, message = (condition.reason or "Progressing") .. ": " .. (condition.message or "") }
    end

    if stalled.status == "True" then
      return health(stalled.reason == "Suspended" and "Suspended" or "Degraded", stalled)
    end
    if ready.status == "True" then
      -- A failed re-check leaves the verified result standing, so it only shows in the message.
      return health("Healthy", fresh.status == "False" and fresh or ready)
    end
    return health("Progressing", ready)
  resource.customizations.health.nodeimage.dev_NodeImageRollout: |
    -- Argo CD's health check for every kind of nodeimage.dev.
    -- luacheck: read globals obj

    local status = obj.status or {}
    if status.observedGeneration == nil or status.observedGeneration ~= obj.metadata.generation then
      return { status = "Progressing", message = "Waiting for the operator to see this generation" }
    end

    local conditions = {}
    for _, condition in ipairs(status.conditions or {}) do
      conditions[condition.type] = condition
    end
    local ready, fresh, stalled = conditions.Ready or {}, conditions.Fresh or {}, conditions.Stalled or {}

    local function health(word, condition)
      return { status = word, message = (condition.reason or "Progressing") .. ": " .. (condition.message or "") }
    end

    if stalled.status == "True" then
      return health(stalled.reason == "Suspended" and "Suspended" or "Degraded", stalled)
    end
    if ready.status == "True" then
      -- A failed re-check leaves the verified result standing, so it only shows in the message.
      return health("Healthy", fresh.status == "False" and fresh or ready)
    end
    return health("Progressing", ready)
  resource.customizations.health.nodeimage.dev_NodeImagePool: |
    -- Argo CD's health check for every kind of nodeimage.dev.
    -- luacheck: read globals obj

    local status = obj.status or {}
    if status.observedGeneration == nil or status.observedGeneration ~= obj.metadata.generation then
      return { status = "Progressing", message = "Waiting for the operator to see this generation" }
    end

    local conditions = {}
    for _, condition in ipairs(status.conditions or {}) do
      conditions[condition.type] = condition
    end
    local ready, fresh, stalled = conditions.Ready or {}, conditions.Fresh or {}, conditions.Stalled or {}

    local function health(word, condition)
      return { status = word, message = (condition.reason or "Progressing") .. ": " .. (condition.message or "") }
    end

    if stalled.status == "True" then
      return health(stalled.reason == "Suspended" and "Suspended" or "Degraded", stalled)
    end
    if ready.status == "True" then
      -- A failed re-check leaves the verified result standing, so it only shows in the message.
      return health("Healthy", fresh.status == "False" and fresh or ready)
    end
    return health("Progressing", ready)
  resource.customizations.health.nodeimage.dev_NodeImageVerifier: |
    -- Argo CD's health check for every kind of nodeimage.dev.
    -- luacheck: read globals obj

    local status = obj.status or {}
    if status.observedGeneration == nil or status.observedGeneration ~= obj.metadata.generation then
      return { status = "Progressing", message = "Waiting for the operator to see this generation" }
    end

    local conditions = {}
    for _, condition in ipairs(status.conditions or {}) do
      conditions[condition.type] = condition
    end
    local ready, fresh, stalled = conditions.Ready or {}, conditions.Fresh or {}, conditions.Stalled or {}

    local function health(word, condition)
      return { status = word, message = (condition.reason or "Progressing") .. ": " .. (condition.message or "") }
    end

    if stalled.status == "True" then
      return health(stalled.reason == "Suspended" and "Suspended" or "Degraded", stalled)
    end
    if ready.status == "True" then
      -- A failed re-check leaves the verified result standing, so it only shows in the message.
      return health("Healthy", fresh.status == "False" and fresh or ready)
    end
    return health("Progressing", ready)
