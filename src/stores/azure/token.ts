import { Fault } from "../../base/fault";
import { digText, parseJson } from "../../base/json";
import { quoteServer } from "../../net/quote";
import { call, endpointUrl, federatedToken, formPost, required, type CloudContext } from "../federation";

/** Trades the federated token for one that Key Vault takes: the client credentials grant, with an assertion. */
export async function keyVaultToken(context: CloudContext): Promise<string> {
  const { settings, env } = context;
  const { azure = {} } = settings;
  const tenant = required(azure.tenant_id ?? env.AZURE_TENANT_ID, "azure.tenant_id", "AZURE_TENANT_ID");
  const client_id = required(azure.client_id ?? env.AZURE_CLIENT_ID, "azure.client_id", "AZURE_CLIENT_ID");
  const authority = (
    azure.authority ??
    (env.AZURE_AUTHORITY_HOST || "https://login.microsoftonline.com")
  ).replace(/\/+$/, "");
  const url = endpointUrl(`${authority}/${encodeURIComponent(tenant)}/oauth2/v2.0/token`);
  const assertion = await federatedToken(
    context,
    azure.token_file ?? env.AZURE_FEDERATED_TOKEN_FILE,
    azure.audience ?? "api://AzureADTokenExchange",
  );
  const request = formPost(url, {
    grant_type: "client_credentials",
    client_id,
    client_assertion_type: "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
    client_assertion: assertion,
    scope: azure.scope ?? "https://vault.azure.net/.default",
  });
  const { status, text } = await call(context, () => request);
  const answer = parseJson(text);
  const token = status === 200 && digText(answer, "access_token");
  if (token) return token;
  const said = quoteServer(
    `${digText(answer, "error") ?? ""} ${digText(answer, "error_description") ?? ""}`,
    [assertion],
  );
  throw new Fault(
    "login",
    `cannot log in to Azure: it answered ${status} ${said}`.trim(),
    "The federated credential's issuer, subject and audience must equal the token's.",
  );
}
